//! The addresses that the sidecar's DNS gives to services that have none of their own.
//!
//! One is a digest of the name, so it needs no table and stays the same across restarts.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use xxhash_rust::xxh3::xxh3_64;

/// 240.0.0.0/5, which is reserved and so is no host's.
const V4: u32 = 0xF000_0000;
/// A unique local network, picked at random.
const V6: u128 = 0xfd5c_e3a1_7b02 << 80;
const DIGEST: u32 = (1 << 27) - 1;

pub fn virtual_ips(name: &str) -> (Ipv4Addr, Ipv6Addr) {
    let digest = xxh3_64(name.as_bytes()) as u32 & DIGEST;
    ((V4 | digest).into(), (V6 | u128::from(digest)).into())
}

pub fn is_virtual_ip(ip: IpAddr) -> bool {
    match ip.to_canonical() {
        IpAddr::V4(ip) => ip.to_bits() & !DIGEST == V4,
        IpAddr::V6(ip) => ip.to_bits() & !u128::from(DIGEST) == V6,
    }
}

pub fn is_virtual_ip_of(ip: IpAddr, name: &str) -> bool {
    let (v4, v6) = virtual_ips(name);
    ip.to_canonical() == v4 || ip == v6
}
