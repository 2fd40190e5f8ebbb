use std::time::Duration;

use proptest::prelude::*;

use super::*;

fn error(text: &str) -> String {
    Node::parse(text).unwrap_err().to_string()
}

#[test]
fn every_unicode_encoding_gives_the_same_text() {
    let text = "zone: zürich\r\n";
    for text_with_mark in [text.to_owned(), format!("\u{FEFF}{text}")] {
        let units = || text_with_mark.encode_utf16();
        for bytes in [
            text_with_mark.clone().into_bytes(),
            units().flat_map(u16::to_le_bytes).collect(),
            units().flat_map(u16::to_be_bytes).collect(),
        ] {
            assert_eq!(decode(bytes).unwrap(), text);
        }
    }
}

#[test]
fn a_legacy_code_page_is_refused_with_its_line() {
    let problem = decode(b"a: 1\nzone: z\xFCrich\n".to_vec()).unwrap_err();
    assert_eq!(problem.to_string(), "line 2: this line is not UTF-8; save the file as UTF-8");
}

#[test]
fn a_nul_does_not_cut_the_file_short() {
    assert_eq!(decode(b"a: 1\n\0b: 2\n".to_vec()).unwrap_err().line, Some(2));
}

#[test]
fn json_keeps_its_lines_whatever_comes_before_it() {
    for (before, line) in [("", 1), ("  ", 1), ("\r\n \n  ", 3), ("# a\n", 2), ("---\n", 2)] {
        let root = Node::parse(&format!("{before}{{\"a\": [1],\n\t\"b\": 2\n}}")).unwrap();
        let lines: Vec<_> = root.entries().unwrap().iter().map(|entry| entry.line).collect();
        assert_eq!(lines, [line, line + 1], "{before:?}");
    }
    assert_eq!(Node::parse_all("{a: 1}\n---\n{b: 2}").unwrap().len(), 2);
}

#[test]
fn scalars_stay_as_written() {
    let root = Node::parse("version: 1.10\nzone: no\nquoted: 'null'").unwrap();
    let values: Vec<_> = root.entries().unwrap().iter().map(|e| e.value.text().unwrap()).collect();
    assert_eq!(values, ["1.10", "no", "null"]);
}

#[test]
fn json_indented_with_tabs_is_read() {
    let root = Node::parse("{\n\t\"a\":\t{\n\t\t\"b\":[1,2]\n\t}\n}").unwrap();
    let b = &root.entries().unwrap()[0].value.entries().unwrap()[0];
    assert_eq!((b.line, b.value.items().len()), (3, 2));
}

#[test]
fn a_merged_key_gives_way_to_the_maps_own() {
    let root = Node::parse("a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}").unwrap();
    let b = root.entries().unwrap()[1].value.entries().unwrap();
    let pairs: Vec<_> = b.iter().map(|e| (e.key.as_str(), e.value.text().unwrap())).collect();
    assert_eq!(pairs, [("y", "3"), ("x", "1")]);
}

#[test]
fn what_would_lose_settings_in_silence_is_an_error() {
    assert_eq!(error("a: 1\nb: 2\na: 3"), "line 3: a: this key is given twice");
    assert_eq!(error("a: 1\n---\nb: 2"), "line 3: a second document starts here; keep to one");
}

#[test]
fn aliases_and_nesting_are_bounded() {
    let mut bomb = format!("a0: &a0 {}\n", "x".repeat(100_000));
    for level in 1..10 {
        bomb += &format!("a{level}: &a{level} [{}]\n", format!("*a{}, ", level - 1).repeat(9));
    }
    assert!(error(&bomb).contains("too large once its aliases are expanded"));
    assert!(error(&"- ".repeat(1000)).contains("nested more than 64"));
    assert!(error("a: &a [*a]").contains("alias refers to what contains it"));
}

#[test]
fn a_duration_needs_its_unit() {
    assert_eq!(parse_duration("1.5S"), Ok(Duration::from_millis(1500)));
    assert_eq!(parse_duration("off"), Ok(Duration::ZERO));
    assert_eq!(parse_duration("30").unwrap_err(), "\"30\" needs a unit, such as 30ms or 30s");
    assert!(parse_duration("-1s").is_err() && parse_duration("2years").is_err());
}

proptest! {
    #![proptest_config(crate::testing::seeded(300))]
    #[test]
    fn written_yaml_reads_back_the_same(key in "(?s).{1,8}", text in "(?s).{0,12}|[a-z/:*#0-9 -]{0,6}|[a #\n]{0,8}|null|~|no") {
        prop_assume!(key != "<<");
        let root = Node::parse(&to_yaml(&serde_json::json!({&key: [{"a": &text}, &text]}))).unwrap();
        let entry = &root.entries().unwrap()[0];
        let items = entry.value.items();
        let read = [items[0].entries().unwrap()[0].value.text().unwrap(), items[1].text().unwrap()];
        prop_assert_eq!((&entry.key, read), (&key, [&*text; 2]));
    }
}
