//! The app's registrations, kept in the background.

use std::time::Duration;

use tokio::{task::JoinSet, time::timeout};
use tokio_util::sync::CancellationToken;

use super::Settings;
use crate::{
    cli::registries::Registries,
    lifecycle::{self, AppStatus},
    model::BackEnd,
    registry::{
        Register, Registration, consul,
        eureka::{self, wire::Record},
        nacos, zookeeper,
    },
};

/// Enough to pass over one hung server.
const CANCEL_TIME: Duration = Duration::from_secs(5);

/// The registries that the app is to be in.
pub fn wanted(settings: &Settings, registries: &Registries) -> Result<Vec<BackEnd>, String> {
    let (mut all, only) = (registries.back_ends(), &settings.register_in);
    if let Some(missing) = only.iter().find(|one| !all.contains(one)) {
        return Err(match missing {
            BackEnd::Kubernetes | BackEnd::Dns => {
                format!("--register-in: {missing} takes no registrations")
            }
            _ => format!("--register-in {missing} needs --{missing}"),
        });
    }
    all.retain(|one| settings.register && (only.is_empty() || only.contains(one)));
    Ok(all)
}

/// Each is kept by itself, so that a registry which is away holds up no other.
#[derive(Default)]
pub struct Leases {
    leaving: CancellationToken,
    tasks: JoinSet<()>,
}

impl Leases {
    /// In those of `registries` that `app_status` has a place for. `base` is the app's own record.
    pub fn keep(
        settings: &Settings,
        registries: Registries,
        (app, base): (&Registration, Record),
        app_status: &AppStatus,
    ) -> Self {
        let mut leases = Self::default();
        let Registries { eureka, nacos, consul, zookeeper } = registries;
        let (record, tags) = (&settings.nacos_record, &settings.consul_record.consul_tags);
        let name = record.nacos_cluster.clone().or(settings.zone.clone());
        leases.add(BackEnd::Eureka, app, app_status, |app| {
            Some(eureka::Registrar::new(eureka?, app, base))
        });
        leases.add(BackEnd::Nacos, app, app_status, |app| {
            Some(nacos::Registrar::new(nacos?, app, name, !record.nacos_persistent))
        });
        leases.add(BackEnd::Consul, app, app_status, |app| {
            Some(consul::Registrar::new(consul?, app, tags.clone()))
        });
        leases.add(BackEnd::ZooKeeper, app, app_status, |app| {
            Some(zookeeper::Registrar::new(zookeeper?, app))
        });
        leases
    }

    fn add<R: Register>(
        &mut self,
        back_end: BackEnd,
        app: &Registration,
        app_status: &AppStatus,
        registrar: impl FnOnce(&Registration) -> Option<R>,
    ) {
        let place = app_status.facts().places.iter().position(|place| place.back_end == back_end);
        if let Some((registrar, place)) = registrar(&app.as_in(back_end)).zip(place) {
            self.tasks.spawn(lifecycle::stay_registered(
                registrar,
                place,
                app.clone(),
                app_status.clone(),
                self.leaving.clone(),
            ));
        }
    }

    pub async fn cancel(self) {
        self.leaving.cancel();
        if timeout(CANCEL_TIME, self.tasks.join_all()).await.is_err() {
            tracing::warn!("the registry does not answer; the lease will expire");
        }
    }
}
