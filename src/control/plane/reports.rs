//! What sidecars have said of their own apps, laid over the registry's slower word.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use crate::{
    control::InstanceKey,
    model::{Directory, Instance, ServiceName, Stamped, Status},
    proto,
};

/// How long a report stands for an instance that no listing shows. Eureka's cache is 30 s.
const UNLISTED_FOR: Duration = Duration::from_secs(90);

/// By instance id and service, since one service could register another's id. Only instances that
/// the registry has confirmed get here, which bounds it.
#[derive(Default)]
pub struct Reports(HashMap<Key, Report>);

type Key = (Box<str>, ServiceName);

pub struct Report {
    pub service: ServiceName,
    /// The registry's record, when the report was checked against it.
    pub instance: Arc<Instance>,
    pub said: Stamped,
    pub received: Instant,
    /// Alive while the stream that brought it is.
    pub speaker: Weak<proto::Hello>,
}

impl Reports {
    pub fn add(&mut self, report: Report) {
        let key = (report.instance.id.clone(), report.service.clone());
        if self.0.get(&key).is_none_or(|old| old.said.at < report.said.at) {
            self.0.insert(key, report);
        }
    }

    /// Leaves an instance to the registry's word again, if the sidecar that took it out has gone.
    pub fn withdraw_orphaned(&mut self, service: &ServiceName, id: &str) {
        let key = (id.into(), service.clone());
        if self
            .0
            .get(&key)
            .is_some_and(|r| r.said.status != Status::Up && r.speaker.strong_count() == 0)
        {
            self.0.remove(&key);
        }
    }

    pub fn instance(&self, service: &ServiceName, id: &str) -> Option<&Arc<Instance>> {
        self.0.get(&(id.into(), service.clone())).map(|report| &report.instance)
    }

    /// `listed` as the reports correct it. Those that it has caught up with are dropped.
    pub fn lay_over(&mut self, listed: &Directory, now: Instant) -> Directory {
        let mut directory = listed.clone();
        if self.0.is_empty() {
            return directory;
        }
        let (mut seen, mut overtaken) = (HashSet::new(), HashSet::new());
        let mut by_id: HashMap<&str, Vec<_>> = HashMap::new();
        self.0
            .iter()
            .for_each(|(key, report)| by_id.entry(&key.0).or_default().push((key, report)));
        for (name, instances) in &mut directory {
            let reported = |instance: &Instance| {
                by_id
                    .get(&*instance.id)?
                    .iter()
                    .copied()
                    .find(|(_, report)| report.is_about(name, instance))
            };
            if instances.iter().any(|instance| reported(instance).is_some()) {
                let corrected = instances.iter().map(|instance| {
                    let Some((key, report)) = reported(instance) else {
                        return Arc::clone(instance);
                    };
                    if report.is_overtaken_by(instance) {
                        overtaken.insert(key.clone());
                        return Arc::clone(instance);
                    }
                    seen.insert(key.clone());
                    report.correct(instance)
                });
                *instances = corrected.collect();
            }
        }
        self.0.retain(|id, report| {
            !overtaken.contains(id) && (seen.contains(id) || now < report.received + UNLISTED_FOR)
        });

        let mut unlisted: Vec<_> = self.0.iter().filter(|(id, _)| !seen.contains(*id)).collect();
        unlisted.retain(|(_, report)| report.said.status == Status::Up);
        unlisted.sort_by_key(|(id, report)| (&report.service, *id));
        for new in unlisted.chunk_by(|a, b| a.1.service == b.1.service) {
            let instances = directory.entry(new[0].1.service.clone()).or_default();
            let added = new.iter().map(|(_, report)| report.correct(&report.instance));
            *instances = instances.iter().cloned().chain(added).collect();
        }
        directory
    }
}

impl Report {
    /// Under another name than its own service's, only the very record that was proven counts.
    fn is_about(&self, name: &ServiceName, listed: &Instance) -> bool {
        let key = |one: &Instance| one.metadata.get(InstanceKey::METADATA).map(String::from);
        listed.address == self.instance.address
            && (*name == self.service || key(listed) == key(&self.instance))
    }

    fn is_overtaken_by(&self, listed: &Instance) -> bool {
        listed.back_end != self.instance.back_end
            || listed.revision > self.said.at
            || (listed.revision, listed.status) == (self.said.at, self.said.status)
    }

    fn correct(&self, listed: &Instance) -> Arc<Instance> {
        // A listing may still show the process that had this id before.
        let newest =
            if listed.revision >= self.instance.revision { listed } else { &self.instance };
        let status = match self.said.status {
            // An app cannot talk itself past an operator.
            Status::Up => newest.status_override.unwrap_or(Status::Up),
            other => other,
        };
        Arc::new(Instance { status, revision: self.said.at, ..newest.clone() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Address, Metadata, Status::*};

    fn record(status: Status, revision: u64) -> Instance {
        let instance = Instance::new("a", Address::new("h", 1).unwrap(), Metadata::default());
        Instance { status, revision, ..instance }
    }

    fn say(reports: &mut Reports, status: Status, at: u64) {
        let (service, instance) = ("svc".parse().unwrap(), record(Starting, 1).into());
        reports.add(Report {
            service,
            instance,
            said: Stamped { status, at },
            received: Instant::now(),
            speaker: Weak::new(),
        });
    }

    /// The instance's status under each name, when `svc` and its alias list it so.
    fn shown(reports: &mut Reports, listed: Option<Instance>, seconds: u64) -> Vec<Status> {
        let under = |name: &str| Some((name.parse().ok()?, [Arc::new(listed.clone()?)].into()));
        let listed = ["svc", "alias"].into_iter().filter_map(under).collect();
        let directory = reports.lay_over(&listed, Instant::now() + Duration::from_secs(seconds));
        directory.values().flat_map(|all| all.iter()).map(|instance| instance.status).collect()
    }

    #[test]
    fn a_report_stands_under_every_name_until_the_registry_is_as_new() {
        let mut reports = Reports::default();
        say(&mut reports, Down, 20);
        say(&mut reports, Up, 15);
        assert_eq!(shown(&mut reports, Some(record(Up, 20)), 3600), [Down, Down]);
        assert_eq!(shown(&mut reports, Some(record(Up, 21)), 3600), [Up, Up]);
        assert!(reports.0.is_empty());
    }

    #[test]
    fn an_instance_that_is_up_shows_before_it_is_listed_but_not_for_ever() {
        let mut reports = Reports::default();
        say(&mut reports, Up, 20);
        assert_eq!(
            (shown(&mut reports, None, 80), shown(&mut reports, None, 91)),
            (vec![Up], vec![])
        );
    }

    #[test]
    fn a_report_does_not_reach_another_services_record_of_the_same_id_and_address() {
        let mut reports = Reports::default();
        say(&mut reports, Down, 20);
        let metadata = [(InstanceKey::METADATA, "another")].into_iter().collect();
        let listed =
            [("other".parse().unwrap(), [Arc::new(Instance { metadata, ..record(Up, 1) })].into())];
        assert_eq!(
            reports.lay_over(&listed.into_iter().collect(), Instant::now())["other"][0].status,
            Up
        );
    }

    #[test]
    fn an_operators_override_beats_a_report_of_up() {
        let mut reports = Reports::default();
        say(&mut reports, Up, 20);
        let listed = Instance { status_override: Some(OutOfService), ..record(Down, 10) };
        assert_eq!(shown(&mut reports, Some(listed), 0), [OutOfService, OutOfService]);
    }
}
