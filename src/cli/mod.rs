//! Settings in, parts wired, text out.

mod bind;
mod control;
mod demo;
mod run;
mod settings;
mod values;

use std::{
    error::Error,
    io::{self, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use clap::{Args, Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use crate::{
    observe::{self, LogFormat},
    rules::{self, CaFiles},
};

/// How a command ends. An error is shown to the user as it is.
type Ended = Result<ExitCode, Box<dyn Error>>;

/// A service-mesh sidecar: it joins an app in any language to a Eureka fleet, and carries its
/// calls to localhost:15001/<service> with balancing, retries and circuit breaking.
#[derive(Parser)]
#[command(version, name = "outrigger", max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Exit when standard input closes, so that a process cannot outlive the one that started it.
    #[arg(long, hide = true)]
    tied: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run a sidecar beside an app
    #[command(after_help = run::EXAMPLES)]
    Run(Box<run::Settings>),
    /// Run a control plane, which streams rules to sidecars and can stand in for Eureka
    Control(Box<control::Settings>),
    /// Check a rules file; exit 0 if it is valid, and 1 with the line, key and cause if not
    Check {
        /// A YAML or JSON file, or a directory of them
        file: PathBuf,
    },
    /// Start a small mesh on this machine, and show it at work
    Demo(demo::Settings),
    /// One of the demo's apps
    #[command(hide = true)]
    DemoApp { name: String },
}

/// The flags that every long-running command has.
#[derive(Args)]
#[command(next_help_heading = "General")]
struct Common {
    /// A YAML or JSON file of these flags. Each is also OUTRIGGER_<FLAG> in the environment. A
    /// flag beats the environment, which beats the file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// How to write logs to standard error
    #[arg(long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    log_format: LogFormat,
    /// error, warn, info, debug or off
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

impl Common {
    fn start_logging(&self) {
        observe::start_logging(self.log_format, self.log_level);
    }
}

/// Runs the `outrigger` command with this process's arguments and environment.
pub fn main() -> ExitCode {
    let cli = settings::parse::<Cli>();
    if cli.tied {
        std::thread::spawn(|| {
            let _ = io::copy(&mut io::stdin(), &mut io::sink());
            std::process::exit(1);
        });
    }
    let ended = match cli.command {
        Command::Run(settings) => block_on(run::run(*settings)),
        Command::Control(settings) => block_on(control::run(*settings)),
        Command::Check { file } => check(&file),
        Command::Demo(settings) => block_on(demo::run(settings)),
        Command::DemoApp { name } => block_on(demo::serve_app(name)),
    };
    ended.unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "error: {error}");
        ExitCode::FAILURE
    })
}

/// Everything but the data path runs on this one thread.
fn block_on(command: impl Future<Output = Ended>) -> Ended {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let ended = runtime.block_on(command);
    runtime.shutdown_background();
    ended
}

fn check(file: &Path) -> Ended {
    let services = rules::load(file, CaFiles::read())?.services.len();
    let plural = if services == 1 { "" } else { "s" };
    writeln!(io::stdout(), "{}: valid, with rules for {services} service{plural}", file.display())?;
    Ok(ExitCode::SUCCESS)
}
