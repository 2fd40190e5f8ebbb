//! When a route applies.

use std::time::SystemTime;

use jiff::{Timestamp, civil::Time, fmt::temporal::DateTimeParser, tz::TimeZone};

use super::check::{self, Checked};
use crate::{
    document::{self, Problem},
    proto,
};

const DAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];

#[derive(Debug)]
pub struct TimeWindow {
    after: Option<Timestamp>,
    before: Option<Timestamp>,
    daily: Option<(Time, Time)>,
    /// Positions in [`DAYS`]; empty for every day.
    days: Vec<usize>,
    zone: TimeZone,
}

impl TimeWindow {
    pub(super) fn compile(from: &proto::TimeWindow) -> Checked<Self> {
        let unreadable = |text: &str, example| {
            Problem::new(format_args!("cannot read {text:?}; write it like {example}"))
        };
        let instant =
            |text: &String| text.parse().map_err(|_| unreadable(text, "2027-01-31T09:00:00+01:00"));
        let window = Self {
            after: check::if_given("after", &from.after, instant)?,
            before: check::if_given("before", &from.before, instant)?,
            daily: check::if_given("daily", &from.daily, |text| {
                let time = |part: &str| {
                    format!("{:0>5}", part.trim()).replace("24:00", "00:00").parse().ok()
                };
                let times =
                    text.split_once('-').and_then(|(start, end)| time(start).zip(time(end)));
                times.ok_or_else(|| unreadable(text, "09:00-17:30"))
            })?,
            days: check::each("days", &from.days, |day| {
                document::look_up(day.get(..3).unwrap_or(day), &DAYS).map_err(Problem::new)
            })?,
            zone: check::if_given("zone", &from.zone, |name| {
                let zone = DateTimeParser::new().parse_time_zone(name);
                zone.map_err(|_| unreadable(name, "Europe/Berlin, which needs tzdata, or +01:00"))
            })?
            .unwrap_or(TimeZone::UTC),
        };
        if window.after.zip(window.before).is_some_and(|(after, before)| after >= before) {
            return Err(Problem::at("before", "it must be later than `after`"));
        }
        Ok(window)
    }

    /// Each span includes its start and not its end.
    pub fn includes(&self, now: SystemTime) -> bool {
        let Ok(now) = Timestamp::try_from(now) else { return false };
        let local = self.zone.to_datetime(now);
        let (time, day) = (local.time(), local.weekday().to_monday_zero_offset() as usize);
        self.after.is_none_or(|after| now >= after)
            && self.before.is_none_or(|before| now < before)
            && (self.days.is_empty() || self.days.contains(&day))
            && self.daily.is_none_or(|(start, end)| {
                if start < end { (start..end).contains(&time) } else { time >= start || time < end }
            })
    }
}
