//! The processes that a sidecar starts: its app, and health commands.
//!
//! One task collects every child that ends, known or not. As a container's first process, the
//! sidecar inherits all orphans, which would otherwise stay as zombies.

use std::{collections::BTreeMap, io, os::unix::process::CommandExt, process::Command};

use parking_lot::Mutex;
use rustix::process::{self, Pid, Signal, WaitOptions};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::watch,
};

use crate::task::spawn;

/// Where to send each known child's exit code, by its id.
static RUNNING: Mutex<BTreeMap<i32, watch::Sender<Option<u8>>>> = Mutex::new(BTreeMap::new());

/// Starts that task. Nothing else in the process may wait for a child from then on.
pub fn collect_children() -> io::Result<()> {
    #[cfg(target_os = "linux")]
    let _ = process::set_child_subreaper(Some(process::getpid()));
    let mut ended = signal(SignalKind::child())?;
    spawn(async move {
        while ended.recv().await.is_some() {
            let mut running = RUNNING.lock();
            while let Ok(Some((pid, status))) = process::wait(WaitOptions::NOHANG) {
                // As a shell has it.
                let code = status.exit_status().or(status.terminating_signal().map(|s| 128 + s));
                if let Some(exit) = running.remove(&pid.as_raw_pid()) {
                    exit.send_replace(Some(code.unwrap_or(1) as u8));
                }
            }
        }
    });
    Ok(())
}

/// The leader of a process group of its own. Dropping this kills the group.
pub struct Child {
    pid: Pid,
    exit: watch::Receiver<Option<u8>>,
}

impl Child {
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        let mut running = RUNNING.lock();
        let pid = Pid::from_child(&command.process_group(0).spawn()?);
        let (sender, exit) = watch::channel(None);
        running.insert(pid.as_raw_pid(), sender);
        Ok(Self { pid, exit })
    }

    pub fn id(&self) -> i32 {
        self.pid.as_raw_pid()
    }

    pub async fn exit_code(&self) -> u8 {
        self.exit.clone().wait_for(Option::is_some).await.ok().and_then(|code| *code).unwrap_or(1)
    }

    pub fn signal_leader(&self, signal: Signal) {
        if self.exit.borrow().is_none() {
            let _ = process::kill_process(self.pid, signal);
        }
    }

    pub fn signal_group(&self, signal: Signal) {
        let _ = process::kill_process_group(self.pid, signal);
    }

    pub fn group_is_empty(&self) -> bool {
        process::test_kill_process_group(self.pid).is_err()
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.signal_group(Signal::KILL);
    }
}
