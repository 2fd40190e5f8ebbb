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
    if let Some(&Failure { need: Need::FailFast(retry), .. }) = to_retry(&reading)
        && reader.has_failed()
    {
        for wait in retry.waits() {
            let Some(failure) = to_retry(&reading) else { break };
            tracing::warn!(error = %failure, "cannot read the remote settings; trying again");
            tokio::time::sleep(wait).await;
            reading = reader.read(Round::All, &convert).await;
        }
    }

    if let Some(failure) = reading.failures.iter().find(|failure| failure.is_fatal()) {
        let copy = if reader.has_failed() {
            "--state-dir keeps a copy for such a start, and "
        } else {
            ""
        };
        let advice = format!("{copy}--spring-imports=false starts without imports");
        return Err(format!("{failure}. The sidecar needs these settings; {advice}").into());
    }
    for failure in &reading.failures {
        match failure {
            Failure { has_copy: true, .. } => {
                tracing::warn!(error = %failure, "starting with the saved copy of the remote settings");
            }
            _ => tracing::warn!(
                error = %failure,
                advice = "if they hold routes or other guards, import them without optional:, or set fail-fast",
                "starting without settings that are imported"
            ),
        }
    }
    let (converted, settings) = reading.value.unwrap_or_else(|problem| exit_on(&problem));
    Ok(OwnConfig { converted, settings, reader })
}

fn to_retry<T>(reading: &Reading<T>) -> Option<&Failure> {
    let fails_fast = |one: &&Failure| one.leaves_gap() && matches!(one.need, Need::FailFast(_));
    reading.failures.iter().find(fails_fast)
}
