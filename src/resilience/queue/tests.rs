use std::time::Instant;

use super::{Entry, Queue};
use crate::testing::ms;

/// One worker, in steps of a millisecond.
struct Scene<'a> {
    seconds: u64,
    /// How many calls come at a time, given how many are under way.
    arrivals: &'a mut dyn FnMut(u64, usize) -> usize,
    /// How long the call that begins at a time takes.
    work: &'a mut dyn FnMut(u64) -> u64,
    patience: u64,
}

#[derive(Debug, Default)]
struct Played {
    /// When each call ended so, and how long it had taken.
    served: Vec<(u64, u64)>,
    refused: Vec<(u64, u64)>,
    left: usize,
}

impl Scene<'_> {
    fn play(self) -> Played {
        let (start, mut played) = (Instant::now(), Played::default());
        let mut queue = Queue::<u64>::new(1, start);
        let (mut waiting, mut running) = (Vec::<(u64, u64)>::new(), None::<(u64, u64)>);
        for time in 0..self.seconds * 1000 {
            let now = start + ms(time);
            if let Some((came, _)) = running.take_if(|(_, ends)| *ends <= time) {
                let has_left = time - came > self.patience;
                played.left += usize::from(has_left);
                played.served.extend((!has_left).then_some((time, time - came)));
                running = queue.finish(has_left, now).map(|came| (came, time + (self.work)(time)));
                let began = |(number, came): &(u64, u64)| {
                    running.is_some_and(|(own, _)| own == *came) && !holds(&queue, *number)
                };
                waiting.iter().position(began).map(|position| waiting.remove(position));
            }
            for _ in 0..(self.arrivals)(time, waiting.len() + usize::from(running.is_some())) {
                match queue.enter(time, now) {
                    Entry::Admitted => {
                        assert!(running.replace((time, time + (self.work)(time))).is_none())
                    }
                    Entry::Queued(number) => waiting.push((number, time)),
                    Entry::Refused => played.refused.push((time, 0)),
                }
            }
            queue.advance(now);
            while let Some(&(number, came)) = waiting.first() {
                if !holds(&queue, number) {
                    played.refused.push((time, time - came));
                } else if time - came > self.patience {
                    queue.leave(number);
                    played.left += 1;
                } else {
                    break;
                }
                waiting.remove(0);
            }
        }
        played
    }
}

fn holds(queue: &Queue<u64>, number: u64) -> bool {
    queue.waiting.binary_search_by_key(&number, |waiter| waiter.number).is_ok()
}

fn random(seed: u64, per_second: f64) -> impl FnMut(u64, usize) -> usize {
    let mut rng = fastrand::Rng::with_seed(seed);
    move |_, _| usize::from(rng.f64() < per_second / 1000.0)
}

const PATIENT: u64 = u64::MAX;

#[test]
fn under_overload_most_of_the_capacity_is_served() {
    for (work, load, patience) in
        [(20, 2.0, 1000), (20, 1.2, 1000), (20, 5.0, 1000), (100, 2.0, 1000), (5, 2.0, 300)]
    {
        for seed in 0..10 {
            let capacity = 1000.0 / work as f64;
            let (arrivals, work) = (&mut random(seed, capacity * load), &mut |_| work);
            let played = Scene { seconds: 20, arrivals, work, patience }.play();
            let share = played.served.len() as f64 / (capacity * 20.0);
            assert!(share >= 0.85, "{share} at {load} of {capacity}, seed {seed}");
        }
    }
}

#[test]
fn patient_callers_too_get_quick_answers_or_quick_refusals_until_the_overload_ends() {
    let (mut heavy, mut light) = (random(1, 100.0), random(2, 25.0));
    let arrivals =
        &mut |time, open| if time < 8000 { heavy(time, open) } else { light(time, open) };
    let played = Scene { seconds: 20, arrivals, work: &mut |_| 20, patience: PATIENT }.play();
    let during = |(time, _): &&(u64, u64)| (3500..8000).contains(time);
    assert!(
        played.served.iter().chain(&played.refused).filter(during).all(|(_, took)| *took <= 120)
    );
    assert!(played.refused.len() > 300 && played.refused.iter().all(|(time, _)| *time < 10_000));
}

#[test]
fn a_burst_a_slow_call_or_many_patient_callers_are_no_overload() {
    let mut light = random(1, 10.0);
    let burst = &mut |time, open| if time == 0 { 300 } else { light(time, open) };
    let stall = &mut |time| if (1000..1100).contains(&time) { 8000 } else { 20 };
    for played in [
        Scene { seconds: 20, arrivals: burst, work: &mut |_| 20, patience: PATIENT }.play(),
        Scene { seconds: 20, arrivals: &mut random(1, 30.0), work: stall, patience: PATIENT }
            .play(),
        Scene {
            seconds: 20,
            arrivals: &mut |_, open| 200 - open,
            work: &mut |_| 20,
            patience: PATIENT,
        }
        .play(),
    ] {
        assert!(played.served.len() > 300 && played.refused.is_empty(), "{:?}", played.refused);
    }
}

#[test]
fn a_busy_app_with_uneven_work_refuses_nothing() {
    for seed in 0..100 {
        let mut rng = fastrand::Rng::with_seed(seed + 100);
        let work = &mut |_| if rng.u8(..10) == 0 { 200 } else { 10 };
        let arrivals = &mut random(seed, 0.7 * 1000.0 / 29.0);
        assert_eq!(
            Scene { seconds: 60, arrivals, work, patience: PATIENT }.play().refused,
            [],
            "{seed}"
        );
    }
}

#[test]
fn callers_that_return_at_once_do_not_keep_the_shedding_up() {
    let mut heavy = random(1, 100.0);
    let arrivals = &mut |time, open| {
        if time < 3000 { heavy(time, open) } else { 20usize.saturating_sub(open) }
    };
    let played = Scene { seconds: 45, arrivals, work: &mut |_| 20, patience: PATIENT }.play();
    assert!(!played.refused.is_empty() && played.refused.iter().all(|(time, _)| *time < 34_000));
}

#[test]
fn the_queue_and_its_waits_are_bounded() {
    let arrivals = &mut |time, _| if time == 0 { 1100 } else { 0 };
    let played = Scene { seconds: 61, arrivals, work: &mut |_| 100_000, patience: PATIENT }.play();
    let after = |wait| played.refused.iter().filter(|(_, took)| *took == wait).count();
    assert_eq!((after(0), after(60_000)), (75, 1024));
}

#[test]
fn shedding_ends_with_the_overload_even_if_some_calls_are_slow() {
    for seed in 0..10 {
        let (mut heavy, mut light) = (random(seed, 100.0), random(seed, 17.0));
        let arrivals =
            &mut |time, open| if time < 5000 { heavy(time, open) } else { light(time, open) };
        let mut rng = fastrand::Rng::with_seed(seed + 100);
        let work = &mut |_| if rng.u8(..10) == 0 { 200 } else { 10 };
        let played = Scene { seconds: 20, arrivals, work, patience: PATIENT }.play();
        assert!(played.refused.last().is_some_and(|(time, _)| *time < 9000), "{seed}");
    }
}

#[test]
fn a_burst_after_an_overload_and_a_pause_is_served_whole() {
    let mut heavy = random(1, 100.0);
    let arrivals = &mut |time, open| match time {
        ..5400 => heavy(time, open),
        7000 => 50,
        _ => 0,
    };
    let played = Scene { seconds: 9, arrivals, work: &mut |_| 20, patience: PATIENT }.play();
    assert!(played.refused.last().is_some_and(|(time, _)| *time < 6000));
}
