//! The objects of one kind in one namespace, or in all, as a watch tells of them.

use std::collections::BTreeMap;

use kube::{
    ResourceExt,
    api::DynamicObject,
    runtime::watcher::{self, Event},
};

use crate::{model::cause_of, registry::Error};

const MAX_OBJECTS: usize = 200_000;

/// By namespace and name.
type Objects<T> = BTreeMap<(String, String), T>;

pub struct Store<T> {
    /// As RBAC names them.
    resource: &'static str,
    read: fn(&DynamicObject) -> Option<T>,
    pub objects: Objects<T>,
    /// A list that is still arriving. Until it has, the objects before it stand.
    arriving: Option<Objects<T>>,
    pub has_listed: bool,
    pub is_failing: bool,
}

impl<T> Store<T> {
    pub fn new(resource: &'static str, read: fn(&DynamicObject) -> Option<T>) -> Self {
        let objects = Objects::new();
        Self { resource, read, objects, arriving: None, has_listed: false, is_failing: false }
    }

    pub fn expect_list(&mut self) {
        self.arriving = Some(Objects::new());
    }

    pub fn is_listing(&self) -> bool {
        self.arriving.is_some()
    }

    /// An error comes with whether the one before it is over.
    pub fn take(&mut self, event: watcher::Result<Event<DynamicObject>>) -> Option<(Error, bool)> {
        let error = self.apply(event).err()?;
        self.arriving = None;
        Some((error, !std::mem::replace(&mut self.is_failing, true)))
    }

    fn apply(&mut self, event: watcher::Result<Event<DynamicObject>>) -> Result<(), Error> {
        let key =
            |object: &DynamicObject| (object.namespace().unwrap_or_default(), object.name_any());
        match event {
            Ok(Event::Init) => self.expect_list(),
            Ok(Event::InitDone) => {
                self.objects = self.arriving.take().unwrap_or_default();
                (self.has_listed, self.is_failing) = (true, false);
            }
            Ok(Event::Delete(object)) => drop(self.objects.remove(&key(&object))),
            Ok(Event::InitApply(object) | Event::Apply(object)) => {
                let objects = self.arriving.as_mut().unwrap_or(&mut self.objects);
                objects.remove(&key(&object));
                if objects.len() >= MAX_OBJECTS {
                    let resource = self.resource;
                    return Err(Error(format!("there are more than {MAX_OBJECTS} {resource}")));
                }
                objects.extend((self.read)(&object).map(|one| (key(&object), one)));
            }
            // The watch has expired, and the library lists again.
            Err(watcher::Error::WatchError(status)) if status.code == 410 => {}
            Err(error) => return Err(self.explain(&error)),
        }
        Ok(())
    }

    fn explain(&self, error: &watcher::Error) -> Error {
        use watcher::Error::{InitialListFailed, WatchStartFailed};
        Error(match error {
            InitialListFailed(kube::Error::Api(status))
            | WatchStartFailed(kube::Error::Api(status)) => {
                let advice = match status.code {
                    401 | 403 => format!("; the account needs list and watch on {}", self.resource),
                    _ => String::new(),
                };
                format!("the API server answered {}: {:.300}{advice}", status.code, status.message)
            }
            other => format!("the API server: {:.300}", cause_of(other)),
        })
    }
}
