//! An app that the sidecar itself starts and stops.

use std::{
    env,
    ffi::OsString,
    io::{self, IsTerminal},
    os::unix::process::CommandExt,
    process::{Command, Stdio},
    time::Duration,
};

use rustix::process::{self, Resource, Rlimit, Signal};
use tokio::time::{sleep, timeout};

use super::Signals;
use crate::child::Child;

/// Those that mean something to an app, and nothing to the sidecar.
const PASSED_ON: [Signal; 5] =
    [Signal::HUP, Signal::QUIT, Signal::USR1, Signal::USR2, Signal::WINCH];

/// It has a process group of its own, so that Ctrl-C reaches it only after the drain.
pub struct Supervised(Child);

impl Supervised {
    pub fn signals_to_pass_on() -> io::Result<Signals> {
        Signals::of(&PASSED_ON)
    }

    /// Starts `command` by way of [`become_app`], with these variables added.
    pub fn start(
        command: &[OsString],
        variables: impl Iterator<Item = (String, String)>,
        descriptors: Option<u64>,
    ) -> io::Result<Self> {
        let mut shim = Command::new(env::current_exe()?);
        shim.arg("become-app").args(descriptors.map(|limit| format!("--descriptors={limit}")));
        shim.arg("--").args(command).envs(variables);
        // Outside the terminal's own group, a read from it would stop the app.
        if io::stdin().is_terminal() {
            shim.stdin(Stdio::null());
        }
        let child = Child::spawn(&mut shim)?;
        tracing::info!(pid = child.id(), "launched the app");
        Ok(Self(child))
    }

    /// Passes `signals` on until the app exits.
    pub async fn exited(&self, signals: &mut Signals) {
        loop {
            tokio::select! {
                code = self.0.exit_code() => return tracing::warn!(code, "the app has exited"),
                signal = signals.next() => self.signal(signal),
            }
        }
    }

    /// Only its first process gets it.
    pub fn signal(&self, signal: Signal) {
        self.0.signal_leader(signal);
    }

    pub async fn exit_code(&self) -> u8 {
        self.0.exit_code().await
    }

    /// Returns the app's exit code. The whole group gets the signal, and the time, since a
    /// wrapper script neither passes a signal on nor waits.
    pub async fn stop(&self, signal: Signal, patience: Duration) -> u8 {
        self.0.signal_group(signal);
        let all_gone = async {
            self.0.exit_code().await;
            while !self.0.group_is_empty() {
                sleep(Duration::from_millis(20)).await;
            }
        };
        if timeout(patience, all_gone).await.is_err() {
            tracing::warn!("the app still runs after --stop-timeout; killing it");
            self.0.signal_group(Signal::KILL);
        }
        self.0.exit_code().await
    }
}

/// Replaces this process by the app, and returns only if that fails. It does what would need
/// `unsafe` between fork and exec: it ties the app's life to the sidecar's, and gives back the
/// descriptor limit that the sidecar raised, which `select` cannot cope with.
pub fn become_app(
    program: &OsString,
    arguments: &[OsString],
    descriptors: Option<u64>,
) -> io::Error {
    #[cfg(target_os = "linux")]
    let _ = process::set_parent_process_death_signal(Some(Signal::TERM));
    if let Some(limit) = descriptors {
        let limit = Rlimit { current: Some(limit), ..process::getrlimit(Resource::Nofile) };
        let _ = process::setrlimit(Resource::Nofile, limit);
    }
    Command::new(program).args(arguments).exec()
}
