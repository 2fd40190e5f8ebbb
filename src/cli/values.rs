//! Readers of flags' values.

use std::{
    ffi::OsStr,
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use clap::{Arg, ArgAction, Command, builder::TypedValueParser, error::ErrorKind};

use crate::{
    document,
    model::{Address, ServiceName},
    net::WebUrl,
};

pub use crate::document::{parse_bool as boolean, parse_duration as duration};

pub fn interval(text: &str) -> Result<Duration, String> {
    let interval = document::parse_duration(text)?;
    if interval < Duration::from_millis(10) {
        Err("it must be at least 10ms".into())
    } else {
        Ok(interval)
    }
}

/// `IP:PORT`; a bare port or `localhost:PORT` is on loopback, and `:PORT` on every interface.
pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    let on = |ip: Ipv4Addr, port: &str| port.parse().ok().map(|port| SocketAddr::from((ip, port)));
    let address = match text.split_once(':') {
        None => on(Ipv4Addr::LOCALHOST, text),
        Some(("localhost", port)) => on(Ipv4Addr::LOCALHOST, port),
        Some(("", port)) => on(Ipv4Addr::UNSPECIFIED, port),
        Some(_) => text.parse().ok(),
    };
    address.ok_or_else(|| "write it as a port, or as IP:PORT such as 127.0.0.1:15001".into())
}

pub fn host(text: &str) -> Result<String, String> {
    let address =
        Address::new(text.trim(), 1).map_err(|error| format!("{error}; give it without a port"))?;
    if address.ip().is_some_and(|ip| ip.is_unspecified()) {
        return Err("callers cannot connect to that; give an address of this host".into());
    }
    Ok(address.host().into())
}

pub fn pair(text: &str) -> Result<(String, String), String> {
    let (key, value) = text
        .split_once('=')
        .filter(|(key, _)| !key.trim().is_empty())
        .ok_or("write it as KEY=VALUE")?;
    Ok((key.trim().into(), value.into()))
}

pub fn tcp_listener(text: &str) -> Result<(SocketAddr, ServiceName), String> {
    let (address, service) =
        text.split_once('=').ok_or("write it as ADDR=SERVICE, such as 5432=db")?;
    Ok((listen_address(address)?, service.trim().parse().map_err(|error| format!("{error}"))?))
}

pub fn url(text: &str) -> Result<WebUrl, String> {
    text.parse()
}

/// The scheme may be left out.
pub fn control_url(text: &str) -> Result<WebUrl, String> {
    if text.contains("://") { text.parse() } else { format!("http://{}", text.trim()).parse() }
}

pub fn token(text: &str) -> Result<String, String> {
    let token = text.trim();
    let is_sound = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    if is_sound {
        Ok(token.into())
    } else {
        Err("a token is printable ASCII, without spaces".into())
    }
}

pub fn login(text: &str) -> Result<String, String> {
    let has_both = text
        .split_once(':')
        .is_some_and(|(user, password)| !user.is_empty() && !password.is_empty());
    if has_both { Ok(text.into()) } else { Err("write it as USER:PASSWORD".into()) }
}

pub trait Switch {
    /// Makes a flag that needs no value, and yet can take one from the environment or a file.
    fn switch(self, _: bool) -> Self;
}

impl Switch for Arg {
    fn switch(self, _: bool) -> Self {
        let flag =
            self.action(ArgAction::Set).num_args(0..=1).require_equals(true).value_name("BOOL");
        flag.default_value("false")
            .hide_default_value(true)
            .default_missing_value("true")
            .value_parser(boolean)
    }
}

#[derive(Clone)]
pub enum HealthUrl {
    Path(String),
    Url(WebUrl),
}

pub fn health_url(text: &str) -> Result<HealthUrl, String> {
    if text.starts_with('/') {
        Ok(HealthUrl::Path(url(&format!("http://localhost{text}"))?.path))
    } else if text.contains("://") {
        url(text).map(HealthUrl::Url)
    } else {
        Err("write it as a path such as /health, or as a whole URL".into())
    }
}

/// Reads a value that may hold a password, which clap's own errors would repeat.
#[derive(Clone)]
pub struct Unechoed<T>(pub fn(&str) -> Result<T, String>);

impl<T: Clone + Send + Sync + 'static> TypedValueParser for Unechoed<T> {
    type Value = T;

    fn parse_ref(&self, _: &Command, flag: Option<&Arg>, value: &OsStr) -> Result<T, clap::Error> {
        value.to_str().ok_or_else(|| "it is not UTF-8".into()).and_then(self.0).map_err(|cause| {
            let flag = flag.and_then(Arg::get_long).unwrap_or_default();
            clap::Error::raw(
                ErrorKind::ValueValidation,
                format!("invalid value for --{flag}: {cause}\n"),
            )
        })
    }
}
