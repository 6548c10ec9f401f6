//! The Chore actor: one background loop, such as renewing permits, under supervision.

use actix::{Actor, ActorContext, ActorFutureExt, AsyncContext, Context, Supervised, WrapFuture};
use futures_util::future::LocalBoxFuture;

use crate::supervision::child;

pub(crate) struct Chore {
    run: Box<dyn Fn() -> LocalBoxFuture<'static, ()>>,
}

child!(Chore, "chore");

impl Chore {
    /// `run` makes a loop that never ends; should it end, it is made again.
    pub fn new<T: Clone + 'static, F: Future<Output = ()> + 'static>(subject: T, run: fn(T) -> F) -> Self {
        Self { run: Box::new(move || Box::pin(run(subject.clone()))) }
    }
}

impl Actor for Chore {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        ctx.spawn((self.run)().into_actor(self).map(|(), _, ctx| ctx.stop()));
    }
}

impl Supervised for Chore {}
