//! Reading the sidecar's own settings at its start, and deciding whether it can start without some.

use std::error::Error;

use super::{settings::Settings, spring_files::SpringFiles};
use crate::{
    cli::settings::exit_on,
    remote_config::{Failure, OWN_COPY, Reader, Reading, Round},
    spring::{
        Converted,
        imports::{Imports, Need},
    },
};

pub struct OwnConfig {
    pub converted: Converted,
    pub settings: Settings,
    /// It has the answers of this start.
    pub reader: Reader,
}

/// Exits with code 2 on a bad setting.
pub async fn read(files: &SpringFiles) -> Result<OwnConfig, Box<dyn Error>> {
    let (mut reader, convert) = (files.reader(OWN_COPY)?, |all: &Imports<'_>| files.convert(all));
    let mut reading = reader.read(Round::All, &convert).await;
    // A mistake in the files gets no better with time.
    if let Some(&Failure { need: Need::FailFast(retry), .. }) = fatal(&reading)
        && reader.has_failed()
    {
        for wait in retry.waits() {
            let Some(failure) = fatal(&reading) else { break };
            tracing::warn!(error = %failure, "cannot read the remote settings; trying again");
            tokio::time::sleep(wait).await;
            reading = reader.read(Round::All, &convert).await;
        }
    }

    let is_complete = reading.value.as_ref().is_ok_and(|(_, settings)| stands_alone(settings));
    let gap = reading.failures.iter().find(|failure| failure.leaves_gap() && !is_complete);
    if let Some(failure) = fatal(&reading).or(gap) {
        let advice = "--state-dir keeps a copy for such a start, and --spring-imports=false starts without imports";
        return Err(format!("{failure}. The sidecar needs these settings; {advice}").into());
    }
    for failure in &reading.failures {
        match failure {
            Failure { has_copy: true, .. } => {
                tracing::warn!(error = %failure, "starting with the saved copy of the remote settings");
            }
            _ => tracing::warn!(error = %failure, "starting without settings that are imported"),
        }
    }
    let (converted, settings) = reading.value.unwrap_or_else(|problem| exit_on(&problem));
    Ok(OwnConfig { converted, settings, reader })
}

fn fatal<T>(reading: &Reading<T>) -> Option<&Failure> {
    let is_fatal = |one: &&Failure| one.leaves_gap() && matches!(one.need, Need::FailFast(_));
    reading.failures.iter().find(is_fatal)
}

/// Whether the sidecar finds its fleet without the imports, as it had to before they were read.
fn stands_alone(settings: &Settings) -> bool {
    let needs_none = !settings.register && !settings.fetch;
    settings.registries.names_any() || !settings.control.is_empty() || needs_none
}
