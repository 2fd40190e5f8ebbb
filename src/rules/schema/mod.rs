//! What is done to rules by walking their protobuf schema, so that a new key needs no code here.

mod json;
mod layer;
mod read;

use std::sync::LazyLock;

pub use json::to_json;
pub use layer::overlay;
use prost_reflect::{DescriptorPool, DynamicMessage, EnumValueDescriptor, MessageDescriptor};
pub use read::read;

use crate::proto;

const DURATION: &str = "google.protobuf.Duration";

/// The field whose keys a file writes among those of the message that has it.
const INLINE: &str = "policy";

static POOL: LazyLock<DescriptorPool> = LazyLock::new(|| {
    DescriptorPool::decode(proto::DESCRIPTORS).expect("the build wrote valid descriptors")
});

/// A generated message that can be walked.
pub trait Schema: prost::Message + Default {
    const NAME: &str;

    fn descriptor() -> MessageDescriptor {
        POOL.get_message_by_name(Self::NAME).expect("the message is in proto/")
    }

    fn to_dynamic(&self) -> DynamicMessage {
        let mut message = DynamicMessage::new(Self::descriptor());
        message.transcode_from(self).expect("both forms come from one schema");
        message
    }

    fn from_dynamic(message: &DynamicMessage) -> Self {
        message.transcode_to().expect("both forms come from one schema")
    }
}

impl Schema for proto::Rules {
    const NAME: &str = "outrigger.v1.Rules";
}

impl Schema for proto::Service {
    const NAME: &str = "outrigger.v1.Service";
}

/// `BALANCER_ROUND_ROBIN` is written `round_robin`. Every enum's name is one word.
fn keyword(value: &EnumValueDescriptor) -> String {
    let name = value.name();
    name.split_once('_').map_or(name, |(_, word)| word).to_ascii_lowercase()
}
