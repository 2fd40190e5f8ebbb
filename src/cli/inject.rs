//! `outrigger inject`.

use std::{
    error::Error,
    io::{self, Read, Write},
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use clap::{Args, CommandFactory};

use super::{
    Ended, settings,
    values::{self, Switch},
};
use crate::{
    document::{self, Problem},
    kube::{
        inject::{Injector, Style},
        manifests,
    },
    tls,
};

const MAX_INPUT_BYTES: u64 = 64 << 20;

/// A pod's annotations override these.
#[derive(Args)]
#[command(next_help_heading = "The sidecar")]
pub struct SidecarFlags {
    /// Its image
    #[arg(long, default_value = concat!("outrigger:", env!("CARGO_PKG_VERSION")))]
    image: String,
    /// The Eureka servers to give it, separated by commas
    #[arg(long, value_name = "URLS")]
    eureka: Option<String>,
    /// The control planes to give it, separated by commas
    #[arg(long, value_name = "URLS")]
    control: Option<String>,
    /// PEM roots for an https control plane. Sidecars then show it their service account's token
    #[arg(long, value_name = "FILE")]
    control_ca: Option<PathBuf>,
    /// What holds for a pod without the annotation outrigger.io/NAME; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = values::pair)]
    set: Vec<(String, String)>,
    /// A Secret in the pod's namespace that, if it exists, holds more OUTRIGGER_ variables
    #[arg(long, value_name = "NAME", default_value = "outrigger", value_parser = values::host)]
    secret: String,
    /// What kind of container it is
    #[arg(long, value_name = "KIND", default_value = "native", ignore_case = true)]
    sidecar: Style,
    /// How long the app keeps serving once its pod terminates [default: 35s, or 0 with inbound-plain]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    drain: Option<Duration>,
    /// Redirect the app's calls to it with iptables
    #[arg(long, switch = true)]
    capture: bool,
    /// An image that also has iptables, for that [default: --image, with -capture after its tag]
    #[arg(long, value_name = "IMAGE")]
    capture_image: Option<String>,
}

impl SidecarFlags {
    pub fn injector<Cli: CommandFactory>(self) -> Result<Injector, Problem> {
        let given = [("eureka", self.eureka), ("control", self.control)];
        let given = given.into_iter().filter_map(|(name, urls)| Some((name.to_owned(), urls?)));
        let tagged = self.image.split('@').next().unwrap_or_default();
        let has_tag = tagged.rsplit('/').next().is_some_and(|last| last.contains(':'));
        let injector = Injector {
            capture_image: self
                .capture_image
                .unwrap_or(format!("{tagged}{}-capture", if has_tag { "" } else { ":latest" })),
            image: self.image,
            style: self.sidecar,
            capture: self.capture,
            drain: self.drain,
            secret: self.secret,
            control_ca: self.control_ca.as_deref().map(tls::certificates_as_pem).transpose()?,
            defaults: given.chain(self.set).collect(),
            run_flags: settings::flag_names::<Cli>("run"),
            check: settings::check_value::<Cli>,
        };
        injector.check_defaults().map(|()| injector)
    }
}

#[derive(Args)]
pub struct Inject {
    /// A file of manifests, or - for standard input
    #[arg(short, long, value_name = "FILE")]
    file: Option<PathBuf>,
    #[command(flatten)]
    sidecar: SidecarFlags,
}

pub fn inject<Cli: CommandFactory>(settings: Inject) -> Ended {
    let file =
        settings.file.ok_or("name the manifests with -f FILE, or -f - for standard input")?;
    let (injector, text) = (settings.sidecar.injector::<Cli>()?, read(&file)?);
    let (output, warnings) = manifests::inject(&injector, &text).map_err(|p| p.in_file(&file))?;
    write!(io::stdout(), "{output}")?;
    for warning in warnings {
        writeln!(io::stderr(), "warning: {}", warning.in_file(&file))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn read(file: &Path) -> Result<String, Box<dyn Error>> {
    if file != Path::new("-") {
        return Ok(document::read_text(file)?);
    }
    let mut bytes = Vec::new();
    if io::stdin().take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_INPUT_BYTES {
        return Err(format!("the input is larger than {} MiB", MAX_INPUT_BYTES >> 20).into());
    }
    Ok(document::decode(bytes).map_err(|problem| problem.in_file(file))?)
}
