use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::{model::Status, testing::seeded};

fn listed(listing: serde_json::Value) -> Vec<Record> {
    let mut records = Vec::new();
    read_listing(listing.to_string().as_bytes(), |record| records.push(record)).unwrap();
    records
}

#[test]
fn the_hash_counts_every_status_in_alphabetical_order() {
    assert_eq!(hash([].into_iter()), "");
    let statuses = [Status::Up, Status::Unknown, Status::Down, Status::Up, Status::Starting];
    assert_eq!(hash(statuses.into_iter()), "DOWN_1_STARTING_1_UNKNOWN_1_UP_2_");
}

#[test]
fn old_shapes_and_loose_types_are_read() {
    let records = listed(json!({"applications": {"application": {"name": "cart", "instance": {
        "hostName": "h1", "status": "up", "overriddenstatus": "DOWN",
        "port": {"$": "80", "@enabled": true}, "lastDirtyTimestamp": 17,
        "metadata": {"@class": "java.util.Collections$EmptyMap", "weight": 3}, "new": {"a": []},
    }}}}));
    let [record] = &records[..] else { panic!("{records:?}") };
    assert_eq!((record.app.as_str(), record.id(), record.last_dirty), ("CART", "h1", 17));
    assert_eq!((record.status, record.overridden_status), (Status::Unknown, Status::Down));
    let instance = record.to_instance().unwrap();
    assert_eq!((instance.address.to_string(), instance.weight), ("h1:80".into(), 3.0));
    assert_eq!(instance.metadata.iter().count(), 1);
}

#[test]
fn an_enabled_secure_port_wins() {
    let ports =
        json!({"hostName": "h", "port": {"$": 80}, "securePort": {"$": 8443, "@enabled": "true"}});
    let instance = Record::from_value(&ports).to_instance().unwrap();
    assert_eq!((instance.address.port(), instance.secure), (8443, true));
}

#[test]
fn a_malformed_instance_spoils_no_other() {
    let records = listed(json!({"applications": {"application": [{"name": "a", "instance": [
        7, {"hostName": "h", "port": {"$": 99999}}, {"hostName": "a\r\nb"}, {"hostName": "good"},
    ]}]}}));
    let usable: Vec<_> = records.iter().map(|record| record.to_instance().is_ok()).collect();
    assert_eq!(usable, [false, false, false, true]);
}

#[test]
fn what_is_no_listing_is_not_taken_for_an_empty_one() {
    for body in ["", "{}", "<html>", r#"{"applications":{}}"#, r#"{"applications":{"applic"#] {
        assert!(read_listing(body.as_bytes(), drop).is_err(), "{body}");
    }
}

#[test]
fn metadata_keys_are_coded_as_the_real_server_codes_them() {
    let metadata = json!({"a_b.c": "<x>", "a b/$": "1"});
    assert_eq!(
        xml::element("metadata", &metadata),
        "<metadata><a__b.c>&lt;x&gt;</a__b.c><a_.0020b_.002f_->1</a_.0020b_.002f_-></metadata>"
    );
}

#[test]
fn xml_entities_and_deep_nesting_are_refused() {
    let entity = r#"<!DOCTYPE a [<!ENTITY e "x">]><instance><app>&e;</app></instance>"#;
    assert_eq!(xml::read(entity.as_bytes()).unwrap_err(), "it uses an entity");
    assert_eq!(xml::read("<a>".repeat(100).as_bytes()).unwrap_err(), "it is nested too deeply");
    assert!(xml::read(b"<instance><app>a</app>").is_err());
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn any_metadata_survives_both_formats(
        metadata in prop::collection::btree_map("[$_.<@a-c1é😀 -]{1,6}", "\\PC{0,8}", 0..4),
    ) {
        let record = Record { app: "A&B".into(), host_name: "h".into(), metadata, ..Record::default() };
        for format in [Format::Json, Format::Xml] {
            let read = format.read_instance(format.instance(&record).as_bytes()).unwrap();
            prop_assert_eq!(&read, &record);
        }
    }
}
