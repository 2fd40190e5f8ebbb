//! A sidecar from when it is ready until it exits.

use std::{
    error::Error,
    future::pending,
    process::ExitCode,
    time::{Duration, Instant},
};

use rustix::process::Signal;
use tokio::time::timeout;

use super::{Ended, Settings, app_config, enrolment::Enrolled};
use crate::{
    admin::Sidecar,
    catalog::Availability,
    lifecycle::{Linger, Signals, Supervised},
    model::BackEnd,
    observe::Handover,
    proxy::Proxy,
    remote_config::Facts,
    state::StateDir,
};

const DEFAULT_DRAIN: Duration = Duration::from_secs(10);
const CRASHED: Availability = Availability::Gone(Handover::Dead);

pub struct Life<'a> {
    pub settings: &'a Settings,
    pub sidecar: Sidecar,
    pub proxy: Proxy,
    /// `None` for a sidecar that only calls.
    pub enrolled: Option<Enrolled>,
    pub state_dir: Option<StateDir>,
}

impl Life<'_> {
    /// `variables` and `descriptors` are for the app, if the sidecar is to start it.
    pub async fn run(
        self,
        mut signals: Signals,
        variables: &[(&str, String)],
        descriptors: Option<u64>,
    ) -> Ended {
        let (command, catalog) = (&self.settings.command, &self.sidecar.catalog);
        let passed_on = (!command.is_empty()).then(Supervised::signals_to_pass_on).transpose()?;
        tracing::info!(version = env!("CARGO_PKG_VERSION"), "started");

        let mut app = None;
        let supervise = async {
            let Some(mut passed_on) = passed_on else { return pending().await };
            // What comes before there is an app is for nobody.
            let discard = async {
                loop {
                    passed_on.next().await;
                }
            };
            let ready = async {
                catalog.until_ready().await;
                self.first_settings().await
            };
            let first = tokio::select! { first = ready => first, () = discard => None };
            let given = first.iter().filter(|_| self.settings.app_config.app_config_env);
            let given =
                given.flat_map(|facts| &facts.settings).flat_map(|all| app_config::variables(all));
            let own = variables.iter().map(|(name, value)| ((*name).into(), value.clone()));
            let app = &*app.insert(Supervised::start(command, given.chain(own), descriptors)?);
            let revision = first.map_or(0, |facts| facts.revision);
            tokio::select! { () = app.exited(&mut passed_on) => {}, () = self.tell_of_changes(app, revision) => {} }
            Ok::<_, Box<dyn Error>>(())
        };
        let (signal, failure) = tokio::select! {
            signal = signals.next() => (signal, None),
            () = self.sidecar.quit.cancelled() => (Signal::TERM, None),
            ended = supervise => {
                self.sidecar.app_status.app().set_availability(CRASHED);
                (Signal::TERM, ended.err())
            }
        };

        let has_nothing_to_drain = !command.is_empty() && app.is_none();
        // After a crash it may linger, and the first signal must not cut that short.
        let has_crashed = self.sidecar.app_status.app().availability() == CRASHED;
        let second_signal = async {
            if has_crashed {
                signals.next().await;
            }
            signals.next().await
        };
        tokio::select! {
            code = self.stop(app.as_ref(), signal, has_nothing_to_drain) => {
                failure.map_or(Ok(code.into()), |error| Err(format!("cannot start the app: {error}").into()))
            }
            second = second_signal => {
                tracing::warn!("a second signal; stopping at once");
                Ok(ExitCode::from(128 + second.as_raw() as u8))
            }
        }
    }

    /// Waits for the app's first settings, if a flag says that it needs them.
    async fn first_settings(&self) -> Option<Facts> {
        let config =
            self.sidecar.app_config.as_ref().filter(|_| self.settings.app_config.are_needed())?;
        if config.until(|facts| facts.has_tried).await.revision == 0 {
            tracing::info!("the app starts once there is a first copy of its settings");
        }
        Some(config.until(|facts| facts.revision > 0).await)
    }

    /// For ever. The app has the settings of `revision`.
    async fn tell_of_changes(&self, app: &Supervised, mut revision: u64) {
        let wanted =
            self.sidecar.app_config.as_ref().zip(self.settings.app_config.app_config_signal);
        let Some((config, signal)) = wanted else { return pending().await };
        loop {
            revision = config.until(|facts| facts.revision > revision).await.revision;
            tracing::info!(signal = signal.as_raw(), "telling the app of its new settings");
            app.signal(signal);
        }
    }

    /// A sidecar that only calls drains too: its app got the same signal, and may have last calls.
    async fn stop(self, app: Option<&Supervised>, signal: Signal, skip_drain: bool) -> u8 {
        let Self { settings, sidecar, proxy, enrolled, state_dir } = self;
        let facts = sidecar.app_status.facts();
        // Some of Consul's and ZooKeeper's callers go on until the record is gone.
        let is_heeded = facts
            .places
            .iter()
            .all(|place| ![BackEnd::Consul, BackEnd::ZooKeeper].contains(&place.back_end));
        let since = facts.drained_since.filter(|_| is_heeded).unwrap_or_else(Instant::now);
        sidecar.app_status.stop();
        let (drain, local) = (settings.drain.unwrap_or(DEFAULT_DRAIN), sidecar.app_status.app());
        tracing::info!(drain = %humantime::format_duration(drain), "draining; a second signal stops at once");
        let linger = Linger { catalog: &sidecar.catalog, app: local, since };
        let longest = settings.inbound.linger();
        let mut code = 0;
        if let Some(app) = app {
            // The proxy outlives this app in any case, so the wait is only for its callers.
            let is_spare = async {
                match longest {
                    Some(longest) => {
                        linger
                            .until_app_is_spare(drain, settings.drain.unwrap_or(longest.max(drain)))
                            .await
                    }
                    None => tokio::time::sleep_until((since + drain).into()).await,
                }
            };
            tokio::select! { _ = app.exit_code() => {}, () = is_spare => {} }
            local.set_availability(Availability::Gone(Handover::Draining));
            code = app.stop(signal, settings.stop_timeout).await;
        } else if !skip_drain {
            tokio::time::sleep(drain).await;
        }
        if let Some(longest) = longest {
            if !local.are_callers_quiet(Instant::now()) {
                tracing::info!("lingering until callers have gone quiet");
            }
            // Whoever restarts the sidecar and its app should not wait for nothing.
            linger.until_quiet(longest, app.is_some()).await;
        }

        if timeout(settings.stop_timeout, proxy.finish()).await.is_err() {
            tracing::warn!("calls are still in flight after --stop-timeout; cutting them off");
        }
        if let Some(enrolled) = enrolled {
            enrolled.end().await;
        }
        if let Some(Err(error)) = state_dir.map(|state_dir| state_dir.save(&sidecar.catalog)) {
            tracing::warn!(%error, "cannot write the state file");
        }
        sidecar.observers.flush().await;
        tracing::info!("stopped");
        code
    }
}
