//! Plays a scene, one event at a time. It asks the catalog what the proxy's attempt loop asks.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, BinaryHeap, HashMap},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Wake, Waker},
    time::{Duration, Instant},
};

use fastrand::Rng;
use http::StatusCode;
use parking_lot::Mutex;
use serde_json::json;

use super::{
    instance::Instance,
    scene::{Record, Reply, Report, Scene},
};
use crate::{
    catalog::{
        Awaited, Catalog, Lease, Local, Permit, Source, Subject, Target, Tried, wait::InstanceWait,
    },
    model::{Category, Outcome},
    resilience::{
        Unreached,
        retry::{self, Setback},
    },
    rules,
};

const TICK: f64 = 0.05;
const PAUSE: f64 = 0.1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Arrival {
        stream: usize,
    },
    /// The attempt with this number ends.
    Reply(u32),
    Tick,
    Rescue,
    TryAgain,
    GiveUp,
}

struct Call {
    record: Record,
    permit: Permit,
    /// Each with its number, and its reply or `None` for a refused connection.
    running: Vec<(u32, Lease, Option<Reply>)>,
    tried: Tried,
    made: u32,
    wait: Option<InstanceWait>,
    waker: Waker,
}

struct Bell(usize, Arc<Mutex<Vec<usize>>>);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.1.lock().push(self.0);
    }
}

struct World<'a> {
    scene: &'a Scene,
    rng: Rng,
    origin: Instant,
    time: f64,
    targets: Vec<Arc<Target>>,
    instances: Vec<Instance>,
    /// The time as the bits of a positive float, and the call.
    events: BinaryHeap<Reverse<(u64, usize, Event)>>,
    calls: HashMap<usize, Call>,
    woken: Arc<Mutex<Vec<usize>>>,
    serial: u32,
    ejected: BTreeSet<usize>,
    ended: Vec<Record>,
}

impl Scene {
    pub fn run(&self) -> Report {
        fastrand::seed(self.seed);
        let faults_of = |index| {
            let own = self.faults.iter().filter(|(instance, ..)| *instance == index);
            own.map(|(_, fault, time)| (*fault, time.clone())).collect()
        };
        let instances = self.instances.iter().enumerate();
        let mut world = World {
            scene: self,
            rng: Rng::with_seed(self.seed),
            origin: Instant::now(),
            time: 0.0,
            targets: (0..self.sidecars).map(|_| self.sidecar()).collect(),
            instances: instances
                .map(|(index, workers)| Instance::new(*workers, faults_of(index)))
                .collect(),
            events: BinaryHeap::new(),
            calls: HashMap::new(),
            woken: Arc::default(),
            serial: 0,
            ejected: BTreeSet::new(),
            ended: Vec::new(),
        };
        world.plan_arrivals();
        while let Some(Reverse((time, id, event))) = world.events.pop() {
            world.time = f64::from_bits(time);
            world.handle(id, event);
            while let Some(id) = { world.woken.lock().pop() } {
                world.with_call(id, |world, call| world.poll_turn(id, call));
            }
        }
        Report { calls: world.ended, ejected: world.ejected.into_iter().collect() }
    }

    fn sidecar(&self) -> Arc<Target> {
        let endpoint =
            |index| json!({"address": format!("h:{}", index + 1), "zone": index < self.local});
        let endpoints: Vec<_> = (0..self.instances.len()).map(endpoint).collect();
        let text = format!("services: {{svc: {{endpoints: {}, {}}}}}", json!(endpoints), self.keys);
        let local = Local { zone: Some("true".into()), ..Local::default() };
        let catalog = Catalog::new(local, Awaited::default());
        let update = rules::versioned(&rules::tests::rules(&text).source(), None);
        catalog.set_rules(Source::File, Ok(update)).unwrap();
        Arc::clone(catalog.service("svc").unwrap().whole())
    }
}

impl World<'_> {
    fn now(&self) -> Instant {
        self.origin + Duration::from_secs_f64(self.time)
    }

    fn plan(&mut self, time: f64, id: usize, event: Event) {
        self.events.push(Reverse((time.to_bits(), id, event)));
    }

    fn plan_arrivals(&mut self) {
        for (stream, described) in self.scene.streams.iter().enumerate() {
            for (rate, span) in &described.rates {
                let mut time = span.start;
                while time < span.end {
                    self.plan(time, self.events.len(), Event::Arrival { stream });
                    time -= (1.0 - self.rng.f64()).ln() / rate;
                }
            }
        }
    }

    /// `step` returns the call's outcome, if that has ended it.
    fn with_call(&mut self, id: usize, step: impl FnOnce(&mut Self, &mut Call) -> Option<Outcome>) {
        let Some(mut call) = self.calls.remove(&id) else { return };
        let Some(outcome) = step(self, &mut call) else {
            self.calls.insert(id, call);
            return;
        };
        let now = self.now();
        call.running.iter_mut().for_each(|(_, lease, _)| lease.cancel(now));
        call.permit.give_up(now);
        let endpoints = call.permit.target().endpoints.iter().enumerate();
        self.ejected.extend(endpoints.filter_map(|(index, e)| e.ejection(now).map(|_| index)));
        self.ended.push(Record { latency: self.time - call.record.began, outcome, ..call.record });
    }

    fn handle(&mut self, id: usize, event: Event) {
        if let Event::Arrival { stream } = event {
            let call = self.new_call(id, stream);
            self.calls.insert(id, call);
        }
        self.with_call(id, |world, call| match event {
            Event::Arrival { stream } => {
                world.plan(world.time + world.scene.streams[stream].patience, id, Event::GiveUp);
                world.admit(id, call)
            }
            Event::Reply(number) => world.take_reply(id, call, number),
            Event::Tick if call.permit.turn().is_some() => {
                call.record.held = world.time - call.record.began;
                call.permit.target().advance_limiter(world.now());
                world.plan(world.time + TICK, id, Event::Tick);
                None
            }
            Event::Tick => None,
            Event::Rescue => world.consider_rescue(id, call),
            Event::TryAgain => {
                (call.tried, call.made) = (Tried::default(), 0);
                world.launch(id, call)
            }
            Event::GiveUp => Some(Outcome::Cancelled),
        });
    }

    fn new_call(&mut self, id: usize, stream: usize) -> Call {
        let described = &self.scene.streams[stream];
        let path = &(described.path)(&mut self.rng, self.time);
        let (method, key) = (&described.method, described.key);
        let subject = Subject {
            method,
            path,
            query: None,
            key,
            rate_key: None,
            is_tunnel: false,
            received: None,
        };
        let (began, outcome, runs) = (self.time, Outcome::Cancelled, Vec::new());
        Call {
            record: Record { stream, began, latency: 0.0, outcome, refusal: None, runs, held: 0.0 },
            permit: self.targets[self.rng.usize(..self.scene.sidecars)].permit(subject, self.now()),
            running: Vec::new(),
            tried: Tried::default(),
            made: 0,
            wait: None,
            waker: Arc::new(Bell(id, Arc::clone(&self.woken))).into(),
        }
    }

    fn admit(&mut self, id: usize, call: &mut Call) -> Option<Outcome> {
        if let Err(refusal) = call.permit.advance(self.now()) {
            call.record.refusal = Some(refusal);
            return Some(Outcome::Error(refusal.category()));
        }
        if call.permit.turn().is_none() {
            return self.launch(id, call);
        }
        self.plan(self.time + TICK, id, Event::Tick);
        self.poll_turn(id, call)
    }

    fn poll_turn(&mut self, id: usize, call: &mut Call) -> Option<Outcome> {
        let slot =
            Pin::new(&mut call.permit.turn()?.slot).poll(&mut Context::from_waker(&call.waker));
        let Poll::Ready(slot) = slot else { return None };
        call.record.held = self.time - call.record.began;
        call.record.refusal = call.permit.take_turn(slot.ok(), self.now()).err();
        match call.record.refusal {
            Some(refusal) => Some(Outcome::Error(refusal.category())),
            None => self.launch(id, call),
        }
    }

    fn launch(&mut self, id: usize, call: &mut Call) -> Option<Outcome> {
        let stream = &self.scene.streams[call.record.stream];
        call.tried.set_busy(call.running.first().map(|(_, lease, _)| lease));
        let lease = call.permit.target().lease(&call.permit, &call.tried, self.now())?;
        let (work, reply) =
            ((stream.work)(&mut self.rng, self.time), (stream.reply)(&mut self.rng, self.time));
        let taken = self.instances[lease.index()].take(work, reply, stream.needs_worker, self.time);
        call.record.runs.extend(taken.map(|_| lease.index()));
        (call.made, self.serial) = (call.made + 1, self.serial + 1);
        if taken.is_none_or(|(_, reply)| reply != Reply::Never) {
            self.plan(taken.map_or(self.time, |(end, _)| end), id, Event::Reply(self.serial));
        }
        if call.running.is_empty() && call.permit.may_be_rescued(&stream.method) {
            self.plan(self.time + 1.0, id, Event::Rescue);
        }
        call.running.push((self.serial, lease, taken.map(|(_, reply)| reply)));
        None
    }

    fn consider_rescue(&mut self, id: usize, call: &mut Call) -> Option<Outcome> {
        let [(_, lease, _)] = &call.running[..] else { return None };
        let wait = lease.rescue_due().map(|due| due.saturating_duration_since(self.now()));
        if wait == Some(Duration::ZERO) && call.made < 3 && call.permit.withdraw_retry(self.now()) {
            return self.launch(id, call);
        }
        let wait =
            wait.filter(|wait| !wait.is_zero()).map_or(1.0, |wait| wait.as_secs_f64() + 1e-6);
        self.plan(self.time + wait, id, Event::Rescue);
        None
    }

    fn take_reply(&mut self, id: usize, call: &mut Call, number: u32) -> Option<Outcome> {
        let position = call.running.iter().position(|(own, ..)| *own == number)?;
        let ((_, mut lease, reply), now) = (call.running.remove(position), self.now());
        let (outcome, setback) = match reply {
            None => (Outcome::Error(Category::ConnectFailed), Setback::NotSent),
            Some(Reply::Status(code)) => {
                let status = StatusCode::from_u16(code).unwrap();
                (Outcome::of_status(status), Setback::Status(status))
            }
            Some(_) => (Outcome::Error(Category::UpstreamReset), Setback::Unanswered),
        };
        lease.answer(None, now);
        call.tried.add(&lease, outcome);
        let (target, method) =
            (call.permit.target(), &self.scene.streams[call.record.stream].method);
        let is_retried = call.made < target.policy.retry.attempts
            && retry::may_repeat(&target.policy.retry, method, setback)
            && (setback == Setback::NotSent || call.permit.withdraw_retry(now));
        if is_retried || (outcome.is_error() && !call.running.is_empty()) {
            lease.release();
            lease.settle(outcome, now);
            return is_retried.then(|| self.launch(id, call)).flatten();
        }
        if setback == Setback::NotSent {
            call.wait = call.wait.take().or_else(|| target.begin_wait(Unreached::Away, now));
            if call.wait.as_ref().is_some_and(|wait| wait.goes_on(Unreached::Away, now)) {
                lease.settle(outcome, now);
                self.plan(self.time + PAUSE, id, Event::TryAgain);
                return None;
            }
        } else if setback != Setback::Unanswered {
            lease.win(&mut call.permit, outcome, None, now);
        }
        call.running.iter_mut().for_each(|(_, loser, _)| loser.cancel(now));
        lease.settle(outcome, now);
        call.permit.settle(outcome, now);
        Some(outcome)
    }
}
