//! How a listener's requests name their services.

use std::pin::Pin;

use http::{Request, Response};
use hyper::body::Incoming;

use crate::{
    catalog::Catalog,
    proxy::{
        call::{Caller, Reply},
        pipeline::naming::Named,
    },
};

pub type Boxed<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

pub trait Naming {
    fn find<'own: 'a, 'a>(
        &'own self,
        catalog: &'a Catalog,
        caller: &'a Caller,
        request: &'a mut Request<Incoming>,
    ) -> Boxed<'a, Found<'own>>;
}

pub enum Found<'a> {
    Named(Named),
    /// The request names no service, and the listener has another use for it.
    Other(&'a dyn Responder),
}

pub trait Responder {
    fn respond(&self, request: Request<Incoming>) -> Boxed<'_, Response<Reply>>;
}
