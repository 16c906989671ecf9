//! Typed keys and values.
#![cfg(feature = "serde")]

mod common;

use common::{SECOND, seeded};
use larder::{Codec, CodecError, Error, Expiry, ManualClock, Ttl, TypedCache};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct User {
    name: String,
    age: u8,
}

fn ada() -> User {
    User { name: "Ada".into(), age: 36 }
}

#[test]
fn values_come_back_as_they_went_in() {
    let users =
        TypedCache::<String, User>::new(seeded().clock(ManualClock::new()).build().unwrap());
    users.set("ada", &ada()).unwrap();
    assert_eq!(users.raw().get(b"\x03ada").unwrap(), b"\x03Ada\x24");
    assert_eq!((users.get("ada"), users.get("bob")), (Ok(Some(ada())), Ok(None)));
    assert_eq!(
        (users.touch("ada", SECOND), users.ttl("ada")),
        (Ok(true), Ok(Ttl::Expiring(SECOND)))
    );
    assert_eq!(users.iter().collect::<Vec<_>>(), [Ok(("ada".to_owned(), ada()))]);
    assert_eq!((users.remove("ada"), users.get("ada")), (Ok(true), Ok(None)));
}

#[test]
fn an_update_keeps_replaces_or_removes() {
    let counts = TypedCache::<i64, u32>::new(seeded().build().unwrap());
    let update = |change: fn(&mut Option<u32>)| {
        counts.update(&-5, Expiry::Keep, change).unwrap();
        (counts.get(&-5).unwrap(), counts.raw().stats().writes)
    };
    assert_eq!(update(|count| *count.get_or_insert(0) += 1), (Some(1), 1));
    assert_eq!(update(|_| {}), (Some(1), 1));
    assert_eq!(update(|count| *count = None), (None, 1));
}

#[test]
fn bytes_that_do_not_decode_are_an_error_and_stay() {
    let users = TypedCache::<u8, User>::new(seeded().build().unwrap());
    for bytes in [&b""[..], b"\x03Ada", b"\x03Ada\x24!", b"\x01\xff\x00", b"\xff\xff\xff\xff\x7f"] {
        users.raw().set([1], bytes).unwrap();
        assert!(matches!(users.get(&1), Err(Error::Decode { .. })));
        assert!(matches!(users.update(&1, SECOND, |_| {}), Err(Error::Decode { .. })));
        assert_eq!(users.raw().get([1]).unwrap(), bytes);
    }
}

#[tokio::test]
async fn another_codec_serves_loads_of_both_kinds() {
    struct Json;

    impl Codec for Json {
        fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, CodecError> {
            Ok(serde_json::to_vec(value)?)
        }

        fn decode<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, CodecError> {
            Ok(serde_json::from_slice(bytes)?)
        }
    }

    let users = TypedCache::<u64, User, _>::with_codec(seeded().build().unwrap(), Json);
    assert_eq!(users.get_or_load(&7, Expiry::Never, || Ok::<_, Error>(ada())), Ok(ada()));
    assert_eq!(users.raw().get("7").unwrap(), br#"{"name":"Ada","age":36}"#);
    let failing = async { Err(Error::Overflow) };
    assert_eq!(users.get_or_load_async(&7, Expiry::Never, failing).await, Ok(ada()));
}
