//! A request as a future.
//!
//! Each `async fn` that a loader passes through keeps a copy of it, so nested caches would overflow
//! the stack. This holds the loader once, and polls it where it lies.

use std::hash::{BuildHasher, Hash};
use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;

use super::begin::{KeyRef, Load};
use super::request::{Answer, Found, LoadProbe, Loaded, Request, Running};
use super::waiters::Wait;
use crate::cache::probe::Probe;
use crate::context::{Activity, LoadId};
use crate::telemetry::LoadSpan;

enum Stage<'a, K, V, S, W, P> {
    New(Request<'a, K, V, S, W, P>),
    Waiting(Request<'a, K, V, S, W, P>, Wait),
    Running(Running<'a, K, V, S, P>, LoadSpan),
}

pin_project! {
    pub(super) struct LoadFuture<'a, K, V, S, W, P, F, In, Out> {
        // First, so that it has been dropped by the time that a waiter takes over.
        #[pin]
        loader: Option<F>,
        // Taken while a miss is polled, so that a panic abandons the load.
        stage: Option<Stage<'a, K, V, S, W, P>>,
        // From what this kind of loader returns, and to what this kind of call does.
        widen: In,
        narrow: Out,
    }

    impl<K, V, S, W, P, F, In, Out> PinnedDrop for LoadFuture<'_, K, V, S, W, P, F, In, Out> {
        #[inline]
        fn drop(this: Pin<&mut Self>) {
            let mut this = this.project();
            if let Some(Stage::Running(running, _)) = this.stage {
                drop_loader(running.load(), this.loader.as_mut());
            }
        }
    }
}

/// The loader's destructors run while the load is in flight, like the rest of it.
#[cold]
fn drop_loader<F>(load: LoadId, mut loader: Pin<&mut Option<F>>) {
    Activity::Loading(load).run(|| loader.set(None));
}

impl<'a, K, V, S, W, P> Request<'a, K, V, S, W, P> {
    #[inline]
    pub(super) fn run_async<F, E, T, In, Out>(
        self,
        loader: F,
        widen: In,
        narrow: Out,
    ) -> LoadFuture<'a, K, V, S, W, P, F, In, Out>
    where
        F: Future,
        In: Fn(F::Output) -> Loaded<V, E>,
        Out: Fn(Answer<V, E>) -> T,
    {
        LoadFuture {
            loader: Some(loader),
            stage: Some(Stage::New(self)),
            widen,
            narrow,
        }
    }
}

impl<K, V, S, W, P, F, E, T, In, Out> Future for LoadFuture<'_, K, V, S, W, P, F, In, Out>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
    W: KeyRef<K>,
    P: FnMut(&V) -> bool,
    F: Future,
    E: Send + Sync + 'static,
    In: Fn(F::Output) -> Loaded<V, E>,
    Out: Fn(Answer<V, E>) -> T,
{
    type Output = T;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let mut this = self.as_mut().project();
        // Where it lies, since moving it would be a good part of the cost of a hit.
        let Some(Stage::New(request)) = this.stage else {
            return self.poll_miss(None, context);
        };
        match request.first_probe() {
            Probe::Hit(value) => {
                this.loader.set(None);
                *this.stage = None;
                Poll::Ready((this.narrow)(Request::<K, V, S, W, P>::hit(value)))
            }
            miss => self.poll_miss(Some(miss), context),
        }
    }
}

impl<'a, K, V, S, W, P, F, E, T, In, Out> LoadFuture<'a, K, V, S, W, P, F, In, Out>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
    W: KeyRef<K>,
    P: FnMut(&V) -> bool,
    F: Future,
    E: Send + Sync + 'static,
    In: Fn(F::Output) -> Loaded<V, E>,
    Out: Fn(Answer<V, E>) -> T,
{
    #[inline(never)]
    fn poll_miss(
        self: Pin<&mut Self>,
        mut first_probe: Option<LoadProbe<'a, K, V, S>>,
        context: &mut Context<'_>,
    ) -> Poll<T> {
        let mut this = self.project();
        let mut stage = this.stage.take().expect("polled after it finished");
        let answer = loop {
            stage = match stage {
                Stage::New(mut request) => {
                    match (first_probe.take()).unwrap_or_else(|| request.probe_again()) {
                        Probe::Hit(value) => break Request::<K, V, S, W, P>::hit(value),
                        Probe::Stale(value) => break Ok(Some(Found::stale(value))),
                        Probe::Miss(Load::Run(guard)) => {
                            let span = request.cache.begin_load_span();
                            Stage::Running(request.into_running(guard), span)
                        }
                        Probe::Miss(Load::Wait(wait)) => Stage::Waiting(request, wait),
                    }
                }
                Stage::Waiting(mut request, mut waiting) => {
                    let Poll::Ready(outcome) = Pin::new(&mut waiting).poll(context) else {
                        *this.stage = Some(Stage::Waiting(request, waiting));
                        return Poll::Pending;
                    };
                    match request.accept(outcome) {
                        Some(answer) => break answer,
                        None => Stage::New(request),
                    }
                }
                Stage::Running(running, span) => {
                    let polled = Activity::Loading(running.load()).run(|| {
                        let loader = this.loader.as_mut().as_pin_mut();
                        let loader = loader.expect("kept until it is ready");
                        let polled = span.in_scope(|| loader.poll(context));
                        if polled.is_ready() {
                            this.loader.set(None);
                        }
                        polled
                    });
                    let Poll::Ready(loaded) = polled else {
                        *this.stage = Some(Stage::Running(running, span));
                        return Poll::Pending;
                    };
                    drop(span);
                    break running.end((this.widen)(loaded));
                }
            };
        };
        this.loader.set(None);
        Poll::Ready((this.narrow)(answer))
    }
}
