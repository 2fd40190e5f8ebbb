//! This machine's address and name, and what `{self.…}` stands for in a flag.

use super::Settings;
use crate::{
    cli::registries::Registries,
    lifecycle::{Choice, OwnAddress},
    spring::own,
};

pub struct Machine {
    pub address: OwnAddress,
    pub name: String,
    /// What `--advertise` resolves to.
    pub advertised: Option<OwnAddress>,
}

impl Machine {
    pub async fn own_address(settings: &Settings, registries: &Registries) -> OwnAddress {
        let choice = Choice {
            networks: settings.advertise_network.iter().flat_map(|list| list.0.clone()).collect(),
            ignored: settings.ignore_interface.iter().flat_map(|list| list.0.clone()).collect(),
        };
        match settings.advertise_ip {
            Some(ip) => OwnAddress(ip),
            None => OwnAddress::choose(&choice, registries.nearest().await).await,
        }
    }

    pub async fn at(address: OwnAddress, settings: &Settings) -> Self {
        let texts = [
            &settings.instance_id,
            &settings.home_page,
            &settings.status_page,
            &settings.health_page,
        ];
        let values = settings.metadata.iter().map(|(_, value)| value);
        let hosts = settings.register_at.iter().map(|(_, host)| host);
        let mut texts = texts.into_iter().flatten().chain(values).chain(hosts);
        let is_needed =
            settings.prefer_host_name || texts.any(|text| text.contains(own::HOST_NAME));
        let name = if is_needed { address.name().await } else { String::new() };
        let advertised = match &settings.advertise {
            Some(host) if settings.advertise_ip.is_none() => OwnAddress::of(host).await,
            _ => None,
        };
        Self { address, name, advertised }
    }

    /// Only once, since a random id must last, and an app's own text must stay as it is.
    pub fn fill_in(&self, flags: &mut Settings) {
        let values = flags.metadata.iter_mut().map(|(_, value)| value);
        let hosts = flags.register_at.iter_mut().map(|(_, host)| host);
        values.chain(hosts).chain(&mut flags.instance_id).for_each(|text| *text = self.fill(text));
        let pages = [&mut flags.home_page, &mut flags.status_page, &mut flags.health_page];
        pages.into_iter().flatten().for_each(|url| *url = self.fill_url(url));
    }

    fn fill(&self, text: &str) -> String {
        text.replace(own::IP, &self.address.0.to_string())
            .replace(own::HOST_NAME, &self.name)
            .replace(own::RANDOM, &format!("{:032x}", fastrand::u128(..)))
    }

    fn fill_url(&self, text: &str) -> String {
        let ip = self.address.0.to_string();
        let filled = self.fill(text);
        if ip.contains(':') {
            filled.replacen(&format!("//{ip}"), &format!("//[{ip}]"), 1)
        } else {
            filled
        }
    }
}
