//! The code generated from `proto/`, and its conversions to and from the model.

#![allow(clippy::large_enum_variant)]

mod cluster_service;
mod instance;

tonic::include_proto!("outrigger.v1");

/// The encoded descriptors of every file in `proto/`.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
