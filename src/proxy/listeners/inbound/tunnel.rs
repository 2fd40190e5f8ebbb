//! An inbound connection whose bytes go to the app as they are.

use std::{io, rc::Rc, sync::Arc, time::Duration};

use tokio::io::AsyncWriteExt;

use super::{access::Access, identity::Secured, peer::Peer};
use crate::{
    observe::Passport,
    proxy::{call::Call, pipeline::tunnel},
    tls::TUNNEL_OPEN,
};

pub async fn serve(peer: &Rc<Peer>, mut stream: Secured, awaits_word: bool) {
    let (access, snapshot) = (Access::new(peer, None), peer.worker.catalog.snapshot());
    let Some(app) = snapshot.own.as_ref().map(|own| Arc::clone(own.whole())) else { return };
    if let Err(error) = access.check(&snapshot, &app) {
        return app.metrics.calls.record(error.outcome(), Duration::ZERO);
    }
    drop(snapshot);
    let mut call = Call::tcp(&peer.caller);
    call.grant = Some(access);
    match tunnel::open(&peer.worker, &app, &call, &mut Passport::default()).await {
        Ok(_) if awaits_word && accept(&mut stream).await.is_err() => {}
        Ok(tunnel) => tunnel.relay(stream, call.grant).await,
        Err(error) => tracing::debug!(cause = error.cause(), "closed an inbound tunnel"),
    }
}

pub async fn accept(stream: &mut Secured) -> io::Result<()> {
    stream.write_u8(TUNNEL_OPEN).await?;
    stream.flush().await
}
