use std::time::{Duration, Instant};

use super::store::{Key, Refusal, Store};
use crate::{
    model::Status::{self, *},
    registry::eureka::wire::{Action, Record},
};

fn key(id: usize) -> Key {
    ("CART".into(), id.to_string())
}

fn record(id: usize, status: Status, last_dirty: u64) -> Record {
    let (app, id) = key(id);
    Record { app, instance_id: Some(id), status, last_dirty, ..Record::default() }
}

/// A store of so many instances, and a clock that counts seconds from their registration.
fn store_of(count: usize, self_preservation: bool) -> (Store, impl Fn(u64) -> Instant) {
    let (mut store, start) = (Store::new(self_preservation), Instant::now());
    (0..count).for_each(|id| store.register(record(id, Up, 10), start).unwrap());
    (store, move |seconds| start + Duration::from_secs(seconds))
}

fn status_after(store: &mut Store, reported: Status, last_dirty: u64) -> Status {
    store.register(record(0, reported, last_dirty), Instant::now()).unwrap();
    store.get(&key(0)).unwrap().status
}

#[test]
fn an_older_registration_keeps_the_stored_data() {
    let (mut store, _) = store_of(1, true);
    assert_eq!(status_after(&mut store, Down, 9), Up);
    assert_eq!(status_after(&mut store, Down, 10), Down);
}

#[test]
fn a_heartbeat_that_is_newer_than_the_record_asks_for_a_registration() {
    let (mut store, at) = store_of(1, true);
    assert_eq!(store.renew(&key(0), Some(9), at(1)), Ok(()));
    assert_eq!(store.renew(&key(0), Some(11), at(1)), Err(Refusal::NotFound));
}

#[test]
fn an_override_outlasts_registrations_but_gives_way_to_down() {
    let (mut store, at) = store_of(1, true);
    assert_eq!(status_after(&mut store, OutOfService, 11), Up);
    store.set_override(&key(0), OutOfService, at(1)).unwrap();
    assert_eq!(status_after(&mut store, Down, 12), Down);
    assert_eq!(status_after(&mut store, Up, 13), OutOfService);

    store.clear_override(&key(0), Unknown, at(2)).unwrap();
    assert_eq!(store.renew(&key(0), None, at(3)), Err(Refusal::NotFound));
    assert_eq!(status_after(&mut store, Up, 14), Up);
}

#[test]
fn the_delta_holds_three_minutes_of_changes() {
    let (mut store, at) = store_of(3, true);
    store.cancel(&key(0), at(100)).unwrap();
    store.set_override(&key(1), Down, at(100)).unwrap();
    let actions = |at| store.delta(at).iter().flat_map(|record| record.action).collect::<Vec<_>>();
    assert_eq!(actions(at(179)), [Action::Modified, Action::Added, Action::Deleted]);
    assert_eq!(actions(at(181)), [Action::Modified, Action::Deleted]);
    assert_eq!((actions(at(281)), store.hash()), (vec![], "DOWN_1_UP_1_".into()));
}

#[test]
fn a_lease_ends_its_duration_after_the_last_heartbeat() {
    let (mut store, at) = store_of(2, true);
    store.renew(&key(1), None, at(30)).unwrap();
    let left = [90, 91, 120, 121].map(|seconds| {
        store.expire(at(seconds));
        store.len()
    });
    assert_eq!(left, [2, 1, 1, 0]);
}

#[test]
fn a_pause_of_the_registry_counts_against_no_lease() {
    let (mut store, at) = store_of(2, false);
    store.renew(&key(1), None, at(220)).unwrap();
    store.allow_for_pause(Duration::from_secs(200), at(220));
    let left = [290, 291, 310, 311].map(|seconds| {
        store.expire(at(seconds));
        store.len()
    });
    assert_eq!(left, [2, 1, 1, 0]);
}

#[test]
fn a_mass_silence_expires_nothing_until_heartbeats_return() {
    let (mut store, at) = store_of(20, true);
    (1..20).for_each(|id| store.renew(&key(id), None, at(id as u64)).unwrap());
    for seconds in 20..300 {
        store.expire(at(seconds));
    }
    assert_eq!((store.len(), store.is_preserving()), (20, true));
    (0..18).for_each(|id| store.renew(&key(id), None, at(300)).unwrap());
    store.expire(at(301));
    assert_eq!((store.len(), store.is_preserving()), (18, false));
}

#[test]
fn self_preservation_has_an_end_and_can_be_turned_off() {
    for (self_preservation, seconds) in [(true, 991), (false, 91)] {
        let (mut store, at) = store_of(20, self_preservation);
        store.expire(at(seconds - 1));
        assert_eq!(store.len(), 20);
        store.expire(at(seconds));
        assert_eq!(store.len(), 0);
    }
}

#[test]
fn a_store_that_is_full_of_bytes_takes_what_does_not_grow_and_has_room_after_a_cancel() {
    let (mut store, now) = (Store::new(false), Instant::now());
    let pair = |key: &str, size| [(key.to_owned(), "x".repeat(size))].into();
    let large = |id| Record { metadata: pair("a", 60_000), ..record(id, Up, 10) };
    store.register(record(0, Up, 10), now).unwrap();
    let count = (1..).take_while(|id| store.register(large(*id), now).is_ok()).count();
    assert!((2_200..2_240).contains(&count), "{count}");
    assert!(matches!(
        store.merge_metadata(&key(0), pair("a", 61_000), now),
        Err(Refusal::TooLarge(_))
    ));
    assert!(store.get(&key(0)).unwrap().metadata.is_empty());
    store.register(Record { status: Down, ..large(1) }, now).unwrap();
    store.merge_metadata(&key(2), pair("a", 1), now).unwrap();
    store.register(large(count + 1), now).unwrap();

    (1..=count).for_each(|id| store.cancel(&key(id), now).unwrap());
    assert!(store.delta(now).len() < count / 3);
    (1..count).for_each(|id| store.register(large(id), now).unwrap());
}
