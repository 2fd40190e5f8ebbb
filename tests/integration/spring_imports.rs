//! Files that Spring's files import, and Maven's tokens in them.

use crate::support::*;

#[tokio::test]
async fn imports_beat_their_file_and_a_profiles_variant_beats_both() {
    let keys = |who: &str, keys: &str| {
        keys.chars().map(|key| format!("info.{key}: {who}\n")).collect::<String>()
    };
    let own = "spring.config.import: [first.yml, 'file:more/second.properties']\n";
    let files = Files::new(&[
        ("application.yml", &(keys("own", "abcdef") + own)),
        ("first.yml", &keys("first", "bcdef")),
        ("more/second.properties", &keys("second", "cdef")),
        ("application-prod.yml", &keys("own-prod", "def")),
        ("first-prod.yml", &keys("first-prod", "ef")),
    ]);
    let (output, notes) = files.with("INFO_F", "variable").import("--spring-profiles prod").await;
    let expected =
        "a: own\n  b: first\n  c: second\n  d: own-prod\n  e: first-prod\n  f: variable\n";
    assert_shows(&output, &[expected]);
    assert_eq!(notes, "");
}

#[tokio::test]
async fn every_form_of_a_location_is_found_and_a_circle_ends() {
    let all = "conf/a.yml,optional:file:none.yml,file:dir/,file:plain[.yaml],file:each/*/x.yml,\
               configtree:tree/,optional:configtree:none/,${OTHER:unset}.yml";
    let files = Files::importing(all, "sidecar.port: 1").with("OTHER", "other");
    for (name, text) in [
        ("conf/a.yml", "info.a: 1\nspring.config.import: b.yml, classpath:/root.yml"),
        ("conf/b.yml", "info.b: 1\nspring.config.import: [a.yml, ../application.yml]"),
        ("root.yml", "\u{FEFF}info.root: 1\r\nspring.profiles.active: eu\r\n"),
        ("dir/application.properties", "info.dir=1"),
        ("dir/application-eu.yml", "info.eu: 1"),
        ("plain", "info: {hint: 1}"),
        ("each/one/x.yml", "info.one: 1"),
        ("tree/info/tree", "1\n"),
        ("tree/..data/info/hidden", "1"),
        ("other.yml", "info.other: 1"),
    ] {
        files.write(name, text);
    }
    let (output, notes) = files.import("").await;
    for key in ["a", "b", "root", "dir", "eu", "hint", "one", "tree", "other"] {
        assert_shows(&output, &[&format!("\n  {key}: \"1\"\n")]);
    }
    assert_eq!(notes, "");
}

#[tokio::test]
async fn a_file_that_is_a_pipe_is_read_whole() {
    let (pipe, mut input) = std::io::pipe().unwrap();
    std::io::Write::write_all(&mut input, b"info.from: pipe").unwrap();
    drop(input);
    let mut command = outrigger("import /dev/stdin");
    command.stdin(pipe);
    assert_shows(&finished(command).await.1, &["from: pipe"]);
}

#[tokio::test]
async fn an_imported_list_replaces_the_files_list_whole() {
    let files = Files::importing("more.yml", "zuul.ignored-services: [first, second]");
    files.write("more.yml", "zuul.ignored-services: [third]");
    let (output, _) = files.import("--only rules").await;
    assert!(output.contains("third") && !output.contains("second"), "{output}");
}

#[tokio::test]
async fn what_cannot_be_imported_is_named() {
    let files =
        Files::importing("vault://me:pw-Secret@vault, classpath:jar.yml, file:none.yml", "");
    let (_, notes) = files.import("").await;
    let place = "application.yml:2: spring.config.import: ";
    assert_shows(&notes, &[place, "only configserver:", "jar.yml", r#"there is no "none.yml""#]);
    assert!(!notes.contains("Secret"), "{notes}");
    let (code, error) = files.refusal("--spring-config .").await;
    assert_eq!(code, 1);
    assert_shows(&error, &["none.yml", "--spring-imports=false"]);

    files.write("none.yml", "a: [");
    let (code, error) = files.refusal("--spring-config .").await;
    assert!(code == 2 && error.contains("none.yml:") && error.contains("invalid YAML"), "{error}");
    let (_, notes) = files.import("--spring-imports=false").await;
    assert_shows(&notes, &["it has no effect; --spring-imports is false"]);
}

#[tokio::test]
async fn mavens_tokens_are_noted_unless_their_key_is_needed() {
    let text = "info:
  version: @project.version@
  both: @project.name@-@project.version@ # built
  flow: {a: @a@, b: [@b.c@, me@host]}
other:
  - @project.groupId@
password: '@not@maven'
";
    let (output, notes) = Files::new(&[("application.yml", text)]).import("").await;
    assert_shows(
        &output,
        &[r#"version: "@project.version@""#, "@project.name@-@project", "me@host"],
    );
    assert_shows(&notes, &["application.yml:2: info.version: it stays as written. Maven"]);
    assert_eq!(notes.lines().count(), 5, "{notes}");

    for (text, expected) in [
        ("spring.application.name: @project.name@-api", "1: spring.application.name: Maven"),
        ("spring.profiles.active: @profile@", "1: spring.profiles.active: Maven"),
        ("info.a: @a@\nb: @oops", "application.yml:2: invalid YAML"),
    ] {
        let (code, error) =
            Files::new(&[("application.yml", text)]).refusal("--spring-config .").await;
        assert!(code == 2 && error.contains(expected), "{error}");
    }
}
