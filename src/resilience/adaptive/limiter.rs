//! The calls that are with the service, and those that are held back.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use serde::Serialize;
use tokio::sync::oneshot;

use super::{
    impatience::Impatience,
    membership::Membership,
    ramp::{Backlog, Ramp},
    search::Search,
    slots::{Call, Slots},
    time::seconds,
};

/// A backlog is acted on before callers give up only if calls come this much faster than answers,
/// and by this many standard deviations.
const CLEAR_EXCESS: (f64, f64) = (1.5, 2.5);
/// And only if it has this many calls.
const LEAST_BACKLOG: f64 = 16.0;
/// Calls that were answered this many times more slowly than they come are more likely long polls.
const GREATEST_EXCESS: f64 = 5.0;
/// A call gives up its slot after this many latencies. It may be a long poll, or on a hung instance.
const SLOT_LATENCIES: f64 = 4.0;
/// A call that is this many times quicker than the others has not stood in their queue.
const UNQUEUED: f64 = 8.0;
/// A call that spent this share of its time at an instance was as good as not held.
const UNHELD: f64 = 0.8;
/// A held call is refused after this share of the time that callers wait.
const WAIT_SHARE: f64 = 0.25;
/// The limit ends once it has held no call for this many seconds, and for two latencies.
const CALM: f64 = 1.0;
/// After a false alarm, only a collapse can raise another for this long.
const DISTRUST: Duration = Duration::from_secs(60);
/// How long a limit that has ended is still shown.
const SHOWN_FOR: Duration = Duration::from_secs(300);

/// The limit on concurrent calls bounds both its slots and its queue.
#[derive(Clone, Debug, Default)]
pub struct Limiter {
    slots: Slots,
    /// Numbers slots, turns and episodes.
    serial: u64,
    ramp: Ramp,
    impatience: Impatience,
    episode: Option<Box<Episode>>,
    distrusted_until: Option<Instant>,
    /// The last limit that held a call back from a proven queue, and when.
    last: Option<(Limit, Instant)>,
}

/// One overload, from its first sign until calls no longer have to wait.
#[derive(Debug)]
struct Episode {
    number: u64,
    search: Search,
    /// Each with when it came.
    queue: BTreeMap<u64, (Instant, oneshot::Sender<Slot>)>,
    last_held: Instant,
}

impl Clone for Episode {
    /// The calls that are held stay with the original.
    fn clone(&self) -> Self {
        Self { search: self.search.clone(), queue: BTreeMap::new(), ..*self }
    }
}

/// What the limit is to a call that is sent.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// There is none.
    Unlimited,
    Member,
    Outsider,
}

/// A call's place among those that are with the service.
#[derive(Clone, Copy, Debug)]
pub struct Slot(u64);

/// A held call's place in the queue. Its channel closes if the call is refused.
#[derive(Debug)]
pub struct Turn {
    number: u64,
    pub slot: oneshot::Receiver<Slot>,
}

#[derive(Debug)]
pub enum Entry {
    /// The limit has nothing to do with it.
    Free,
    Admitted(Slot),
    Held(Turn),
}

#[derive(Clone, Copy, Debug)]
pub enum Ending {
    Answered {
        instance: u64,
        latency: Duration,
    },
    /// The caller, or a timeout, gave up.
    Abandoned {
        at_instance: Duration,
        in_all: Duration,
    },
}

/// The limit that was found.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Limit {
    pub calls: usize,
    /// The answers a second that the service gives at that limit.
    pub per_second: u64,
    pub in_force: bool,
    /// Whether calls that have waited a while are refused.
    pub shedding: bool,
}

impl Limiter {
    pub fn enter(&mut self, member: &mut Membership, now: Instant) -> Entry {
        self.advance(now);
        let Some(episode) = &mut self.episode else {
            member.episode = None;
            return if member.is_delayed() {
                Entry::Admitted(self.start(Role::Unlimited, now))
            } else {
                Entry::Free
            };
        };
        if member.is_delayed() {
            member.episode = Some(episode.number);
        }
        if member.episode != Some(episode.number) {
            // It is not held, but it may well add to the queue, unless it is a long call anyway.
            let is_long = member.baseline() > episode.search.latency();
            return if is_long {
                Entry::Free
            } else {
                Entry::Admitted(self.start(Role::Outsider, now))
            };
        } else if self.slots.free(episode.search.limit()) > 0 {
            return Entry::Admitted(self.start(Role::Member, now));
        }
        let (sender, slot) = oneshot::channel();
        self.serial += 1;
        episode.queue.insert(self.serial, (now, sender));
        episode.last_held = now;
        Entry::Held(Turn { number: self.serial, slot })
    }

    /// Learns from a call of `member`, and frees its slot.
    pub fn end(
        &mut self,
        slot: Option<Slot>,
        ending: Ending,
        member: &mut Membership,
        now: Instant,
    ) {
        let cohort = slot.and_then(|slot| self.slots.remove(slot.0)?.cohort);
        let is_member = self
            .episode
            .as_ref()
            .is_none_or(|episode| member.is_delayed() || member.episode == Some(episode.number));
        match ending {
            _ if !is_member => {}
            Ending::Answered { latency, .. } => self
                .impatience
                .answered(latency.as_secs_f64(), self.ramp.backlog().map(|backlog| backlog.lag)),
            Ending::Abandoned { in_all, .. } => self.impatience.left(in_all.as_secs_f64(), now),
        }
        match (self.episode.as_mut().map(|episode| &mut episode.search), ending) {
            (Some(search), Ending::Answered { latency, .. }) => {
                let latency = latency.as_secs_f64();
                if latency * UNQUEUED < search.latency() && !member.is_delayed() {
                    member.episode = None;
                }
                search.note_answer(member.baseline());
                if is_member || cohort.is_some() {
                    search.note(cohort, latency, true, now);
                }
            }
            // One that was given up early shows only that it was not quicker than that.
            (Some(search), Ending::Abandoned { at_instance, in_all }) => {
                if at_instance >= in_all.mul_f64(UNHELD) {
                    search.note_lost_call();
                }
                search.note(cohort, at_instance.as_secs_f64().max(search.latency()), false, now);
            }
            (None, _) => {}
        }
        if is_member {
            self.watch(ending, now);
        }
        self.advance(now);
    }

    /// Frees the slot of a call that tells nothing about the service's load.
    pub fn release(&mut self, slot: Slot, now: Instant) {
        if let Some(Call { cohort, .. }) = self.slots.remove(slot.0)
            && let Some(Episode { search, .. }) = self.episode.as_deref_mut()
        {
            search.note(cohort, search.latency(), false, now);
        }
        self.advance(now);
    }

    /// A held call's caller has given up after `waited`.
    pub fn withdraw(&mut self, mut turn: Turn, waited: Duration, now: Instant) {
        self.impatience.left(waited.as_secs_f64(), now);
        self.episode.iter_mut().for_each(|episode| drop(episode.queue.remove(&turn.number)));
        match turn.slot.try_recv() {
            Ok(slot) => self.release(slot, now),
            Err(_) => self.advance(now),
        }
    }

    /// Does whatever is due. A call that is held must call it now and then.
    pub fn advance(&mut self, now: Instant) {
        let Some(episode) = self.episode.as_deref_mut() else { return };
        let since = |at| seconds(at, now);
        let search = &mut episode.search;
        search.patience = self.impatience.patience().or(search.patience);
        let longest = search.latency() * SLOT_LATENCIES;
        while let Some(oldest) = self.slots.remove_older(longest, now) {
            search.note(oldest.cohort, longest, true, now);
        }
        episode.shed(now);
        if episode.search.is_disproven(now) {
            self.distrusted_until = Some(now + DISTRUST);
            self.end_episode(now);
        } else if !episode.queue.is_empty() {
            episode.last_held = now;
            self.admit_held(now);
        } else if since(episode.last_held) > CALM.max(episode.search.latency() * 2.0) {
            self.ramp = Ramp::default();
            self.end_episode(now);
        }
    }

    pub fn is_limiting(&self) -> bool {
        self.episode.is_some()
    }

    /// The limit in force, or else the one that a recent overload came to.
    pub fn limit(&mut self, now: Instant) -> Option<Limit> {
        self.advance(now);
        let recent = self.last.filter(|(_, at)| now < *at + SHOWN_FOR);
        let ended = recent.map(|(limit, _)| Limit { in_force: false, shedding: false, ..limit });
        self.episode.as_deref().map(Episode::limit).or(ended)
    }

    pub fn held(&self) -> usize {
        self.episode.as_ref().map_or(0, |episode| episode.queue.len())
    }

    /// Begins an episode if there is cause to.
    fn watch(&mut self, ending: Ending, now: Instant) {
        let (Ending::Answered { latency, .. } | Ending::Abandoned { at_instance: latency, .. }) =
            ending;
        self.ramp.keep_up(latency, now);
        if let Ending::Answered { instance, .. } = ending {
            self.ramp.note_answer(instance, latency, now);
        }
        let Some(backlog) = self.ramp.backlog() else { return };
        if let Some(episode) = &mut self.episode {
            return episode.search.note_backlog(backlog);
        }
        let has_failed_trial = self.distrusted_until.is_some_and(|at| now < at);
        let is_clear = backlog.grows_fast && !has_failed_trial && self.has_excess(backlog, now);
        let has_collapsed = self.explains_collapse(backlog, has_failed_trial, now);
        if is_clear || has_collapsed {
            let (number, queue) = (self.serial, BTreeMap::new());
            let search = Search::new(backlog, has_collapsed, number, now);
            self.episode = Some(Box::new(Episode { number, search, queue, last_held: now }));
        }
    }

    /// Whether many callers leave, and the backlog would account for that.
    fn explains_collapse(&self, backlog: Backlog, has_failed_trial: bool, now: Instant) -> bool {
        let impatience = &self.impatience;
        let most = backlog.throughput * impatience.patience().unwrap_or(0.0) * GREATEST_EXCESS;
        // The calls that a failed trial lets go lengthen a queue in one leap.
        (self.slots.count() as f64 <= most && impatience.is_explained_by(backlog, now))
            || (has_failed_trial && impatience.has_totally_collapsed(now))
    }

    /// Whether calls come far faster than answers, and are not just being passed over.
    fn has_excess(&self, backlog: Backlog, now: Instant) -> bool {
        // So many calls would be in flight if they came no faster than they are answered.
        let steady = backlog.throughput * backlog.lag;
        let older = self.slots.count_older(backlog.lag, now);
        let clear = (steady * CLEAR_EXCESS.0)
            .max(steady + steady.sqrt() * CLEAR_EXCESS.1)
            .max(LEAST_BACKLOG);
        older as f64 <= steady && (self.slots.count() - older) as f64 >= clear
    }

    fn end_episode(&mut self, now: Instant) {
        self.impatience = Impatience::default();
        for (_, sender) in
            self.episode.take().into_iter().flat_map(|episode| episode.queue.into_values())
        {
            let _ = sender.send(self.start(Role::Unlimited, now));
        }
    }

    fn admit_held(&mut self, now: Instant) {
        while let Some(episode) = self.episode.as_deref_mut()
            && self.slots.free(episode.search.limit()) > 0
        {
            // Once callers give up, the oldest call is the one whose answer would come too late.
            let (queue, newest_first) = (&mut episode.queue, episode.search.patience.is_some());
            let next = if newest_first { queue.pop_last() } else { queue.pop_first() };
            let Some((_, (_, sender))) = next else { return };
            if episode.search.is_proven() {
                self.last = Some((episode.limit(), now));
            }
            let _ = sender.send(self.start(Role::Member, now));
        }
    }

    /// Only a call that meets the limit in full shows what that does to latency.
    fn start(&mut self, role: Role, now: Instant) -> Slot {
        self.serial += 1;
        let search = self.episode.as_mut().map(|episode| &mut episode.search);
        let filled =
            search.filter(|search| role == Role::Member && self.slots.free(search.limit()) == 1);
        let cohort = filled.and_then(|search| search.join(now));
        self.slots
            .insert(self.serial, Call { sent: now, cohort, is_outsider: role == Role::Outsider });
        Slot(self.serial)
    }
}

impl Episode {
    /// Refuses the calls that have waited too long. The last few of a queue that is running out get
    /// twice as long, since they may have come after the overload.
    fn shed(&mut self, now: Instant) {
        let Some(longest) = self.longest_wait() else { return };
        let few = self.search.throughput() * longest / 4.0;
        while let Some((_, (came, _))) = self.queue.first_key_value()
            && seconds(*came, now)
                > if self.queue.len() as f64 > few { longest } else { longest * 2.0 }
        {
            self.queue.pop_first();
        }
    }

    /// How long a call is held before it is refused, in seconds; `None` while none is refused.
    fn longest_wait(&self) -> Option<f64> {
        let search = &self.search;
        search.patience.filter(|_| search.is_proven()).map(|patience| patience * WAIT_SHARE)
    }

    fn limit(&self) -> Limit {
        Limit {
            calls: self.search.limit(),
            per_second: self.search.throughput().round() as u64,
            in_force: true,
            shedding: self.longest_wait().is_some(),
        }
    }
}
