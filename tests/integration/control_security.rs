//! TLS and credentials for the control plane.

use tempfile::TempDir;

use crate::support::*;

#[tokio::test]
async fn the_stream_needs_the_token_and_a_trusted_certificate_and_both_can_be_rotated() {
    let (first, second, directory) = (Authority::new(), Authority::new(), TempDir::new().unwrap());
    let path = |name: &str| directory.path().join(name).display().to_string();
    let equip = |authority: &Authority, token: &str| {
        let (certificate, key) = authority.issue("localhost");
        for (name, text) in [
            ("cert", certificate.pem()),
            ("key", key.serialize_pem()),
            ("token", format!("{token}\r\n")),
        ] {
            std::fs::write(path(name), text).unwrap();
        }
    };
    equip(&first, "s3cret-1");
    let flags = format!(
        "--tls-cert {} --tls-key {} --token-file {}",
        path("cert"),
        path("key"),
        path("token")
    );
    let control = Process::control(&flags, "services: {svc: {}}").await;
    let url = format!("https://localhost:{}", control.address("listen").port());
    let sidecar = async |ca: &Authority, token: &str| {
        Process::sidecar(&format!("--control {url} --control-ca {} {token}", ca.path())).await
    };
    let has_rules = async |sidecar: &Process| sidecar.admin("/services").await != json!([]);

    let admitted = sidecar(&first, "--control-token s3cret-1").await;
    eventually!(has_rules(&admitted).await);
    let early = sidecar(&second, "--control-token s3cret-2").await;
    for (refused, cause) in [
        (&sidecar(&first, "").await, "the token is missing or wrong"),
        (&sidecar(&first, "--control-token s3cret-2").await, "the token is missing or wrong"),
        (&early, "invalid peer certificate"),
    ] {
        eventually!(refused.logged(cause));
        assert!(
            !has_rules(refused).await && !refused.logged("s3cret") && !control.logged("s3cret")
        );
    }
    equip(&second, "s3cret-1\ns3cret-2");
    eventually!(has_rules(&early).await);
}

#[tokio::test]
async fn basic_auth_guards_the_http_port_but_for_its_probes() {
    let (control, app) =
        (Process::control("--http-auth me:p@ss", "{}").await, App::named("ok").await);
    for (path, status) in [
        ("/eureka/apps", 401),
        ("/sidecars", 401),
        ("/metrics", 401),
        ("/ready", 200),
        ("/live", 200),
    ] {
        assert_eq!(control.http(path).await.status, status, "{path}");
    }
    let start = async |password: &str| {
        let url = format!("http://me:{password}@{}/eureka", control.address("http-listen"));
        Process::sidecar(&format!("{QUICK} --eureka {url} {}", as_service("svc", &app))).await
    };
    let (wrong, right) = (start("pass").await, start("p%40ss").await);
    eventually!(wrong.logged("401 Unauthorized") && right.get("/svc/").await.status == 200);
}

#[tokio::test]
async fn off_loopback_it_starts_only_with_credentials_or_when_told_to_do_without() {
    for (open, closed, credential) in [
        ("--listen", "--http-listen", "--token t"),
        ("--http-listen", "--listen", "--http-auth a:b"),
    ] {
        let line = format!("control {open} :0 {closed} 0");
        let output = outrigger(&line).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(1)
                && error.contains(credential.split(' ').next().unwrap()),
            "{error}"
        );
        for allowance in [credential, "--insecure"] {
            assert!(Process::start(&format!("{line} {allowance}")).await.is_running());
        }
    }
}

#[tokio::test]
async fn a_permissive_control_plane_admits_sidecars_without_tls_or_a_token_but_no_wrong_token() {
    let (cluster, authority, directory) =
        (Cluster::start().await, Authority::new(), TempDir::new().unwrap());
    let ((certificate, key), both) = (authority.issue("localhost"), directory.path().join("both"));
    std::fs::write(&both, certificate.pem() + &key.serialize_pem()).unwrap();
    let secure = format!("--service-accounts shop --tls-cert {0} --tls-key {0}", both.display());
    for (flags, admitted) in [
        ("--permissive", [true, true, true, false]),
        ("", [false, false, true, false]),
        ("--permissive --token fleet", [false, false, true, false]),
    ] {
        let control =
            cluster.run(&format!("control --listen 0 --http-listen 0 {secure} {flags}")).await;
        let port = control.address("listen").port();
        let tls = format!("--control https://localhost:{port} --control-ca {}", authority.path());
        let token = |namespace| format!("{tls} --control-token {namespace}.orders.outrigger");
        for (flags, is_admitted) in
            [control.control_flag(), tls.clone(), token("shop"), token("other")]
                .iter()
                .zip(admitted)
        {
            let sidecar = Process::sidecar(flags).await;
            eventually!(
                sidecar.logged("connected to the control") || sidecar.logged("no stream from")
            );
            assert_eq!(sidecar.logged("connected to the control"), is_admitted, "{flags}");
        }
    }
}
