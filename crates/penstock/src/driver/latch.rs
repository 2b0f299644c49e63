//! A lock that a task can wait for without blocking its thread.
//!
//! A worker that blocked on a port would take turns with the holder for every packet. Woken
//! instead, the task queues behind the holder's own task, which is already serving the socket.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, TryLockError};
use std::task::Waker;

use super::lock;

pub(super) struct Latch<T> {
    value: Mutex<T>,
    waiter: Waiter,
}

#[derive(Default)]
struct Waiter {
    /// Swapped by both sides, so either the holder sees it or the waiter finds the lock free.
    is_set: AtomicBool,
    waker: Mutex<Option<Waker>>,
}

/// Fields drop in order: the lock is released before the waiter is looked for.
pub(super) struct Held<'a, T> {
    value: MutexGuard<'a, T>,
    release: Release<'a>,
}

struct Release<'a>(&'a Waiter);

impl<T> Latch<T> {
    pub(super) fn new(value: T) -> Self {
        Self { value: Mutex::new(value), waiter: Waiter::default() }
    }

    #[inline]
    pub(super) fn lock(&self) -> Held<'_, T> {
        Held { value: lock(&self.value), release: Release(&self.waiter) }
    }

    /// Takes the lock, or has `waker` woken when it is next released. It is for one task only.
    #[inline]
    pub(super) fn lock_or_wake(&self, waker: &Waker) -> Option<Held<'_, T>> {
        self.try_lock().or_else(|| {
            *lock(&self.waiter.waker) = Some(waker.clone());
            self.waiter.is_set.swap(true, Ordering::AcqRel);
            self.try_lock()
        })
    }

    #[inline]
    pub(super) fn try_lock(&self) -> Option<Held<'_, T>> {
        let value = match self.value.try_lock() {
            Ok(value) => value,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return None,
        };
        Some(Held { value, release: Release(&self.waiter) })
    }
}

impl<T> Held<'_, T> {
    /// Whether the release will wake the task.
    pub(super) fn has_waiter(&self) -> bool {
        self.release.0.is_set.load(Ordering::Acquire)
    }
}

impl Drop for Release<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.0.is_set.swap(false, Ordering::AcqRel) {
            let waker = lock(&self.0.waker).take();
            waker.into_iter().for_each(Waker::wake);
        }
    }
}

impl<T> Deref for Held<'_, T> {
    type Target = T;
    #[inline]
    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Held<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}
