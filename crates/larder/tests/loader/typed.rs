//! Loading typed values.

use std::collections::HashMap;
use std::io;
use std::marker::PhantomData;
use std::task::Poll;

use larder::loading::{LoadError, LoadPolicy, Refresh, Source, TypedLoader};
use larder::{Cache, Error, Expiry, ManualClock, TypedCache};
use serde::{Deserialize, Serialize};

use crate::common::{SECOND, seeded};
use crate::rig::{Rig, begun, poll};
use crate::sharing::large;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct User {
    name: String,
    age: u8,
}

fn ada() -> User {
    User { name: "Ada".into(), age: 36 }
}

/// A cache in which key 1 holds a user from before there was an age.
fn with_old_user() -> TypedCache<u8, User> {
    let cache = seeded().build().unwrap();
    TypedCache::<u8, String>::new(cache.clone()).set(&1, &"Ada".into()).unwrap();
    TypedCache::new(cache)
}

#[tokio::test]
async fn bytes_of_an_older_type_are_loaded_again() {
    let users = with_old_user();
    assert_eq!(users.get_or_load(&1, Expiry::Never, || io::Result::Ok(ada())).unwrap(), ada());
    assert_eq!(users.get(&1), Ok(Some(ada())));
    let users = with_old_user();
    assert_eq!(users.get_or_insert_with_async(&1, None, async { ada() }).await, Ok(ada()));
    let loader = || -> TypedLoader<u8, User> {
        TypedLoader::new(with_old_user(), LoadPolicy::new(), Source::new(|_| Ok(Some(ada()))))
            .unwrap()
    };
    assert_eq!(loader().get(&1), Ok(Some(ada())));
    assert_eq!(loader().get_async(&1).await, Ok(Some(ada())));
    assert_eq!(loader().get_many(&[1]), [Ok(Some(ada()))]);
}

#[test]
fn a_waiter_loads_again_if_it_cannot_decode_what_was_loaded() {
    let rig = Rig::new();
    let users = TypedCache::<u8, User>::new(rig.cache.clone());
    rig.backend().is_stalled = true;
    let mut raw = begun(rig.loader.get_async([1]));
    let mut typed = begun(users.get_or_insert_with_async(&1, SECOND, async { ada() }));
    rig.backend().is_stalled = false;
    assert!(poll(&mut raw).is_ready());
    assert_eq!(poll(&mut typed), Poll::Ready(Ok(ada())));
}

#[test]
fn a_value_that_never_decodes_is_an_error_after_one_load() {
    #[derive(Debug, Serialize, Deserialize)]
    struct Sparse {
        #[serde(skip_serializing_if = "Option::is_none")]
        field: Option<u8>,
    }

    let cache = TypedCache::<u8, Sparse>::new(seeded().build().unwrap());
    let loaded = cache.get_or_load(&1, SECOND, || io::Result::Ok(Sparse { field: None }));
    assert_eq!(loaded.unwrap_err().kind(), io::ErrorKind::InvalidData);
    let source = Source::new(|_| io::Result::Ok(Some(Sparse { field: None })));
    let loader = TypedLoader::new(cache, LoadPolicy::new(), source).unwrap();
    assert!(matches!(loader.get(&1), Err(LoadError::Codec(Error::Decode { .. }))));
    assert_eq!(loader.cache().raw().stats().loads, 2);
}

#[tokio::test]
async fn a_typed_batch_is_loaded_and_refreshed() {
    let clock = ManualClock::new();
    let cache = TypedCache::new(seeded().clock(clock.clone()).build().unwrap());
    let source = Source::batch(|names: Vec<String>| {
        let count = names.len();
        let known = names.into_iter().filter(|name| name != "nobody");
        Ok(known.map(|name| (name, Some(count))).collect::<HashMap<_, _>>())
    });
    let policy = LoadPolicy::new().refresh_after(SECOND, Refresh::run);
    let loader: TypedLoader<String, usize> = TypedLoader::new(cache, policy, source).unwrap();
    let clone = loader.clone();
    let names = ["ann", "nobody", "bob"].map(String::from);
    let results = tokio::spawn(async move { clone.get_many_async(&names).await });
    assert_eq!(results.await.unwrap(), [Ok(Some(3)), Ok(None), Ok(Some(3))]);
    clock.advance(SECOND);
    assert_eq!([loader.get("ann"), loader.get("ann")], [Ok(Some(3)), Ok(Some(1))]);
    assert_eq!(loader.get_many(["ann"]), [Ok(Some(1))]);
}

#[test]
fn typed_batches_and_contains_match_single_calls() {
    let ages = TypedCache::<String, u8>::new(Cache::new(1 << 20).unwrap());
    ages.set_many(&[("ann".into(), 1), ("bob".into(), 2)]).unwrap();
    assert_eq!(ages.get_many(["bob", "eve", "ann"]), Ok(vec![Some(2), None, Some(1)]));
    assert_eq!((ages.contains("ann"), ages.contains("eve")), (Ok(true), Ok(false)));
    assert_eq!(ages.get_or_insert_with("eve", Some(SECOND), || 3), Ok(3));
}

#[test]
fn a_typed_call_s_future_is_small_and_is_send_even_if_the_value_is_not() {
    fn size(future: impl Future + Send) -> usize {
        size_of_val(&future)
    }

    type Local = PhantomData<*const u8>;
    let cache = TypedCache::<u8, Local>::new(seeded().build().unwrap());
    let make = || async {
        large(()).await;
        PhantomData
    };
    let load = async {
        large(()).await;
        Ok::<_, Error>(PhantomData)
    };
    let sizes = [
        size(cache.get_or_load_async(&1, SECOND, load)),
        size(cache.get_or_insert_with_async(&1, SECOND, make())),
    ];
    assert!(sizes.iter().all(|size| (4096..3 * 4096).contains(size)), "{sizes:?}");
}
