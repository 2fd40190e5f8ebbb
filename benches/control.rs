//! How soon a change reaches every sidecar of one control plane, and what that takes in memory.
//! `benches/run control` runs it, with the core for the control plane as its argument.
//!
//! The control plane is the real program. The sidecars are streams of this process, each on its
//! own connection, which decode and acknowledge what they get.

use std::{
    error::Error,
    path::Path,
    process::Stdio,
    time::{Duration, Instant},
};

use http_body_util::Full;
use hyper_util::rt::TokioIo;
use proto::{control_message, control_plane_client::ControlPlaneClient, sidecar_message::Kind};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    net::TcpStream,
    process::{Child, Command},
    sync::mpsc,
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Endpoint;

#[allow(dead_code, clippy::large_enum_variant)]
mod proto {
    tonic::include_proto!("outrigger.v1");
}

type Failure = Box<dyn Error + Send + Sync>;

const SERVICES: usize = 1000;
const INSTANCES_EACH: usize = 10;
/// Every sidecar follows service 0, whose status changes, and the rest are spread over the others.
const SUBSCRIPTIONS: usize = 5;
const SERVICES_WITH_RULES: usize = 100;
const CHANGES: usize = 100;
const SECRET: &[u8] = b"of the instance that reports";

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Failure> {
    let core = std::env::args().nth(1).ok_or("name the control plane's core")?;
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })?;
    println!(
        "\nControl plane: {} instances, {CHANGES} changes of each kind\n",
        SERVICES * INSTANCES_EACH
    );
    println!(
        "| Streams | Rules p50 ms | Rules p99 ms | Status p50 ms | Status p99 ms | Peak RSS MiB |"
    );
    println!("| --- | --- | --- | --- | --- | --- |");
    for streams in [1000, 10_000] {
        timeout(Duration::from_secs(900), measure(&core, streams)).await??;
    }
    Ok(())
}

async fn measure(core: &str, streams: usize) -> Result<(), Failure> {
    let directory = tempfile::tempdir()?;
    let rules = directory.path().join("rules.json");
    write_rules(&rules, 0)?;
    let (control, [grpc, http]) = start_control(core, &rules).await?;
    register_all(&http).await?;

    let (done, mut receipts) = mpsc::channel(streams * (SUBSCRIPTIONS + 1));
    let mut await_receipts = async |count: usize| {
        for _ in 0..count {
            receipts.recv().await;
        }
    };
    let (mut sidecars, mut reporter) = (JoinSet::new(), None);
    for number in 0..streams {
        let (outbox, following) = connect(&grpc, number, done.clone()).await?;
        reporter.get_or_insert(outbox);
        sidecars.spawn(following);
    }
    await_receipts(streams * (SUBSCRIPTIONS + 1)).await;

    let (mut of_rules, mut of_status) = (Vec::new(), Vec::new());
    for change in 1..=CHANGES {
        let start = Instant::now();
        write_rules(&rules, change)?;
        await_receipts(streams).await;
        of_rules.push(start.elapsed());
        sleep(Duration::from_millis(100)).await;

        let status = if change % 2 == 1 { proto::Status::Down } else { proto::Status::Up };
        let report = proto::Report { status: status.into(), changed_at: 1 + change as u64 };
        let start = Instant::now();
        say(reporter.as_ref().ok_or("no streams")?, Kind::Report(report)).await?;
        await_receipts(streams).await;
        of_status.push(start.elapsed());
        sleep(Duration::from_millis(100)).await;
    }

    let status =
        std::fs::read_to_string(format!("/proc/{}/status", control.id().ok_or("it exited")?))?;
    let peak = status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1);
    let peak_mib = peak.ok_or("no VmHWM")?.parse::<u64>()? / 1024;
    let percentiles = |mut times: Vec<Duration>| {
        times.sort();
        [50, 99]
            .map(|p| times[(times.len() * p).div_ceil(100) - 1].as_millis().to_string())
            .join(" | ")
    };
    println!("| {streams} | {} | {} | {peak_mib} |", percentiles(of_rules), percentiles(of_status));
    Ok(())
}

fn write_rules(path: &Path, change: usize) -> std::io::Result<()> {
    let policy = json!({"timeout": format!("{}s", 1 + change), "retry": {"attempts": 2}});
    let services: Value =
        (0..SERVICES_WITH_RULES).map(|n| (format!("s{n}"), policy.clone())).collect();
    std::fs::write(path, json!({"services": services}).to_string())
}

/// The process, and its gRPC and HTTP addresses.
async fn start_control(core: &str, rules: &Path) -> Result<(Child, [String; 2]), Failure> {
    let mut control = Command::new("taskset")
        .args(["--cpu-list", core, "outrigger", "control", "--listen=0", "--http-listen=0"])
        .args(["--log-format=json", "--rules"])
        .arg(rules)
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()?;
    let mut log = BufReader::new(control.stderr.take().ok_or("no log")?).lines();
    let mut addresses = Vec::new();
    while addresses.len() < 2 {
        let event: Value =
            serde_json::from_str(&log.next_line().await?.ok_or("it did not start")?)?;
        addresses.extend(event["address"].as_str().map(String::from));
    }
    tokio::spawn(async move { while let Ok(Some(_)) = log.next_line().await {} });
    Ok((control, [addresses.remove(0), addresses.remove(0)]))
}

async fn register_all(http: &str) -> Result<(), Failure> {
    let io = TokioIo::new(TcpStream::connect(http).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(io).await?;
    tokio::spawn(connection);
    let digest = ring::digest::digest(&ring::digest::SHA256, SECRET);
    let key: String = digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
    for number in 0..SERVICES * INSTANCES_EACH {
        let name = format!("s{}", number % SERVICES);
        let instance = json!({"instance": {
            "instanceId": number.to_string(), "app": name, "vipAddress": name,
            "hostName": "localhost", "ipAddr": "127.0.0.1", "port": {"$": 10_000 + number},
            "dataCenterInfo": {"name": "MyOwn"}, "leaseInfo": {"durationInSecs": 3600},
            "metadata": {"zone": "a", "version": "v1", "outrigger.key": key}, "lastDirtyTimestamp": 1,
        }});
        let request = http::Request::post(format!("/eureka/apps/{name}"));
        sender.ready().await?;
        let response = sender
            .send_request(request.body(Full::<bytes::Bytes>::from(instance.to_string()))?)
            .await?;
        if response.status() != 204 {
            return Err(format!("a registration got {}", response.status()).into());
        }
    }
    // The control plane reads its registry in batches.
    sleep(Duration::from_secs(1)).await;
    Ok(())
}

type Outbox = mpsc::Sender<proto::SidecarMessage>;

async fn say(outbox: &Outbox, kind: Kind) -> Result<(), Failure> {
    Ok(outbox.send(proto::SidecarMessage { kind: Some(kind) }).await?)
}

/// Opens a stream. The future reads it, and signals `done` for each update that it has dealt with.
async fn connect(
    grpc: &str,
    number: usize,
    done: mpsc::Sender<()>,
) -> Result<(Outbox, impl Future<Output = Result<(), Failure>> + use<>), Failure> {
    let channel = Endpoint::from_shared(format!("http://{grpc}"))?.connect().await?;
    let (outbox, outgoing) = mpsc::channel(4);
    let (service, instance_id) = (format!("s{}", number % SERVICES), number.to_string());
    say(
        &outbox,
        Kind::Hello(proto::Hello {
            service,
            instance_id,
            secret: SECRET.into(),
            ..Default::default()
        }),
    )
    .await?;
    let others = (1..SUBSCRIPTIONS).map(|step| 1 + (number + step * 97) % (SERVICES - 1));
    let subscribe = others.chain([0]).map(|service| format!("s{service}")).collect();
    say(&outbox, Kind::Interest(proto::Interest { subscribe, unsubscribe: Vec::new() })).await?;
    let mut incoming =
        ControlPlaneClient::new(channel).sync(ReceiverStream::new(outgoing)).await?.into_inner();

    Ok((outbox.clone(), async move {
        while let Some(message) = incoming.message().await? {
            match message.kind {
                Some(control_message::Kind::Rules(update)) => {
                    let ack = proto::RulesAck { version: update.version, error: String::new() };
                    say(&outbox, Kind::RulesAck(ack)).await?;
                }
                Some(control_message::Kind::Endpoints(_)) => {}
                _ => continue,
            }
            done.send(()).await?;
        }
        Ok(())
    }))
}
