//! Instances that authenticate the connection, as with NTLM and Negotiate.

use crate::support::*;

#[tokio::test]
async fn a_login_works_among_several_instances_and_nobody_else_gets_its_connection() {
    let apps = [login_app("a").await, login_app("b").await];
    let sidecar =
        Process::before(&[apps[0].address, apps[1].address], "balancer: round_robin").await;
    let mut users = Vec::new();
    for (scheme, user) in [("NTLM", "ann"), ("negotiate", "bob"), ("NTLM", "cat")] {
        users.push(log_in(&sidecar, "/svc/", scheme, user).await);
    }
    for _ in 0..4 {
        assert!(sidecar.get("/svc/").await.body.starts_with("nobody"));
        for (stream, who) in &mut users {
            assert_eq!(ask(stream, "/svc/", "").await, *who);
        }
    }
    let (stream, who) = &mut users[0];
    assert_eq!(ask(stream, "/svc/broken", "").await, *who, "it is not retried as a stranger");

    let open = || apps.iter().map(App::open_connections).sum::<usize>();
    let before = open();
    drop(users);
    eventually!(open() <= before - 3);
    for _ in 0..4 {
        assert!(sidecar.get("/svc/").await.body.starts_with("nobody"));
    }
}

#[tokio::test]
async fn other_credentials_leave_calls_balanced_and_connections_shared() {
    let apps = [login_app("a").await, login_app("b").await];
    let sidecar =
        Process::before(&[apps[0].address, apps[1].address], "balancer: round_robin").await;
    for _ in 0..3 {
        let mut stream = raw(sidecar.proxy(), "").await;
        let first = ask(&mut stream, "/svc/", "Bearer NTLM").await;
        assert_ne!(ask(&mut stream, "/svc/", "Bearer NTLM").await, first);
    }
    assert_eq!(apps.map(|app| app.connections()), [1, 1]);
}

#[tokio::test]
async fn one_connection_logs_in_to_two_services_and_moves_on_when_its_instance_goes() {
    let (a, b, other) = (login_app("a").await, login_app("b").await, login_app("other").await);
    let rules = |app: &App| {
        format!(
            "services: {{svc: {{endpoints: [{}]}}, other: {{endpoints: [{}]}}}}",
            app.address, other.address
        )
    };
    let sidecar = Process::with_rules("", &rules(&a)).await;
    let (mut stream, _) = log_in(&sidecar, "/svc/", "NTLM", "ann").await;
    assert_eq!(ask(&mut stream, "/other/", "NTLM hello").await, "nobody at other");
    assert_eq!(ask(&mut stream, "/svc/", "").await, "ann at a");
    assert_eq!(ask(&mut stream, "/other/", "NTLM bob").await, "bob at other");
    sidecar.change_rules(&rules(&b)).await;
    assert_eq!(ask(&mut stream, "/svc/", "").await, "nobody at b");
    assert_eq!(ask(&mut stream, "/other/", "").await, "bob at other");
}

#[tokio::test]
async fn a_connection_that_its_instance_closes_is_let_go_and_its_caller_logs_in_again() {
    let app = login_app("a").await;
    let sidecar = Process::before(&[app.address], "").await;
    let (mut ann, _) = log_in(&sidecar, "/svc/", "NTLM", "ann").await;
    let (mut bob, _) = log_in(&sidecar, "/svc/", "NTLM", "bob").await;
    assert_eq!(ask(&mut ann, "/svc/last", "").await, "ann at a");
    eventually!(sidecar.svc_metric("upstream_connections_open").await == 1.0);

    assert_eq!(ask(&mut bob, "/svc/", "").await, "bob at a");
    assert_eq!(ask(&mut ann, "/svc/", "").await, "nobody at a");
    assert_eq!(ask(&mut ann, "/svc/", "NTLM hello").await, "nobody at a");
    assert_eq!(ask(&mut ann, "/svc/", "NTLM ann").await, "ann at a");
}

#[tokio::test]
async fn a_challenge_that_comes_before_the_upload_has_ended_keeps_its_connection() {
    let app = login_app("a").await;
    let sidecar = Process::before(&[app.address], "").await;
    let head = "POST /svc/ HTTP/1.1\r\nauthorization: NTLM hello\r\ncontent-length: 4\r\n\r\nda";
    let mut stream = raw(sidecar.proxy(), head).await;
    assert_eq!(read_response(&mut stream).await.1, "nobody at a");
    stream.write_all(b"taGET /svc/ HTTP/1.1\r\nauthorization: NTLM ann\r\n\r\n").await.unwrap();
    assert_eq!(read_response(&mut stream).await.1, "ann at a");
}

#[tokio::test]
async fn no_identity_leaks_through_collapsing_a_mirror_or_http_2() {
    let (app, copy) = (login_app("a").await, login_app("copy").await);
    let rules = format!(
        "services: {{svc: {{endpoints: [{}], collapse: true, mirror: {{service: copy}}}}, copy: {{endpoints: [{}]}}}}",
        app.address, copy.address
    );
    let sidecar = Process::with_rules("", &rules).await;
    let (mut ann, _) = log_in(&sidecar, "/svc/", "NTLM", "ann").await;
    let (mut bob, _) = log_in(&sidecar, "/svc/", "NTLM", "bob").await;
    let mut stranger = raw(sidecar.proxy(), "").await;
    let slow = "/svc/slow";
    let answers = tokio::join!(
        ask(&mut ann, slow, ""),
        ask(&mut stranger, slow, ""),
        ask(&mut bob, slow, "")
    );
    assert_eq!(<[_; 3]>::from(answers), ["ann at a", "nobody at a", "bob at a"]);
    assert_eq!(ask(&mut ann, "/copy/", "").await, "nobody at copy");

    for credentials in ["NTLM hello", "NTLM cat", " NTLM hello", " NTLM cat", "Bearer x"] {
        let call = sidecar.request("GET", "/svc/").http2().header("authorization", credentials);
        assert_eq!(call.send().await.body, "nobody at a");
    }
}
