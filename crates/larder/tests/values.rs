//! What is written is what is read.

mod common;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use common::{MIB, assert_accounted_for, count_held, each_kind, fill, holds, key, seeded, value};
use larder::{Cache, Error};

#[test]
fn calls_take_effect_in_program_order() {
    each_kind(|cache, _| {
        for round in 0..50 {
            cache.set("a", value(round, round * 7)).unwrap();
            assert_eq!(cache.get("a"), Some(value(round, round * 7)));
            assert!(cache.remove("a") && !cache.remove("a"));
            assert_eq!(cache.get("a"), None);
            cache.set("a", "before").unwrap();
            cache.clear();
            cache.set("b", "after").unwrap();
            assert_eq!((cache.get("a"), cache.get("b")), (None, Some(b"after".to_vec())));
            assert_eq!(cache.len(), 1);
        }
        assert_accounted_for(&cache);
    });
}

#[test]
fn removing_one_of_several_colliding_keys_leaves_the_others() {
    each_kind(|cache, _| {
        fill(&cache, 0..300, 20);
        (0..300).step_by(3).for_each(|id| assert!(cache.remove(key(id))));
        (0..300).for_each(|id| assert_eq!(holds(&cache, id), id % 3 != 0));
    });
}

#[test]
fn empty_keys_and_values_are_ordinary() {
    each_kind(|cache, _| {
        cache.set("", "").unwrap();
        let mut buffer = b"stale".to_vec();
        assert!(cache.get_into("", &mut buffer) && buffer.is_empty());
        assert_eq!((cache.get(""), cache.get("\0")), (Some(Vec::new()), None));
    });
}

#[test]
fn get_into_replaces_the_contents_and_keeps_the_allocation() {
    let cache = seeded().build().unwrap();
    cache.set("key", "value").unwrap();
    let mut buffer = vec![9; 100];
    let address = buffer.as_ptr();
    assert!(cache.get_into("key", &mut buffer));
    assert_eq!((&buffer[..], buffer.as_ptr()), (&b"value"[..], address));
    assert!(!cache.get_into("other", &mut buffer) && buffer.is_empty());
}

#[test]
fn get_into_keeps_within_a_buffer_of_any_capacity() {
    let plain = seeded().build().unwrap();
    for cache in [plain.namespace(1), plain] {
        (0..300).for_each(|len| fill(&cache, [len], len));
        for (len, spare) in (0..300).flat_map(|len| (0..34).map(move |spare| (len, spare))) {
            let mut buffer = Vec::with_capacity(len + spare);
            let address = buffer.as_ptr();
            assert!(cache.get_into(key(len), &mut buffer));
            assert_eq!((&buffer, buffer.as_ptr()), (&value(len, len), address));
            assert_eq!(buffer.capacity(), len + spare);
        }
    }
}

#[test]
fn sizes_around_every_boundary_survive_while_evicting() {
    let cache = seeded().max_memory(2 * MIB).build().unwrap();
    let around = |edges: &[usize]| edges.iter().flat_map(|&edge| edge - 26..edge + 3).collect();
    let lens: Vec<_> = around(&[64, 512, 4096, 16_384, 32_768, 65_536, 262_144]);
    for key_len in [0, 16, 255, 256, Cache::MAX_KEY_LEN] {
        for &len in &lens {
            let key = value(len, key_len);
            cache.set(&key, value(key_len, len)).unwrap();
            assert!(cache.get(&key) == Some(value(key_len, len)), "{key_len} and {len}");
        }
    }
    assert!(cache.stats().evictions > 0);
}

#[test]
fn one_byte_too_many_is_refused_and_changes_nothing() {
    let cache = seeded().max_memory(MIB).build().unwrap();
    fill(&cache, 0..5000, 100);
    let before = cache.stats();
    assert_eq!(cache.max_value_len(), MIB / 4);
    let (long_key, large) = (vec![0; 65_536], vec![0; MIB / 4 + 1]);

    let error = cache.set(key(0), &large).unwrap_err();
    assert!(matches!(error, Error::ValueTooLarge { len: 262_145, max: 262_144, .. }));
    assert_eq!(error.to_string(), "the value is 262145 bytes long, and the limit is 262144");
    assert!(matches!(cache.set(&long_key, ""), Err(Error::KeyTooLong { max: 65_535, .. })));
    assert!(cache.set_many(&[(&b"fine"[..], &b""[..]), (b"not", &large)]).is_err());
    assert_eq!(cache.stats(), before);
    assert_eq!((count_held(&cache, 0..5000), cache.get(&long_key)), (5000, None));

    cache.set(&long_key[1..], &large[1..]).unwrap();
    assert_eq!(cache.view(&long_key[1..], <[u8]>::len), Some(MIB / 4));
    assert_eq!(seeded().build().unwrap().max_value_len(), 512 * MIB);
}

#[test]
fn bad_settings_are_errors_that_name_the_setting() {
    let cases = [
        ("max_memory", seeded().max_memory(MIB - 1)),
        ("max_memory", seeded().max_memory(0)),
        ("shards", seeded().shards(0)),
        ("shards", seeded().shards(usize::MAX)),
        ("default_ttl", seeded().default_ttl(Duration::ZERO)),
        ("sweep_interval", seeded().sweep_interval(Duration::ZERO)),
    ];
    for (setting, builder) in cases {
        assert!(builder.build().unwrap_err().to_string().starts_with(setting));
    }
    let extreme = seeded().max_memory(usize::MAX - 1).default_ttl(Duration::MAX);
    let cache = extreme.sweep_interval(Duration::MAX).shards(7).build().unwrap();
    fill(&cache, 0..1000, 100);
    assert_eq!((count_held(&cache, 0..1000), cache.shard_count()), (1000, 7));
}

#[test]
fn batches_answer_for_every_key_in_order() {
    each_kind(|cache, _| {
        let pairs: Vec<_> = (0..200).step_by(2).map(|id| (key(id), value(id, id))).collect();
        cache.set_many(&pairs).unwrap();
        cache.set_many(&[("twice", "first"), ("twice", "last")]).unwrap();
        assert_eq!(cache.get("twice").unwrap(), b"last");
        let keys: Vec<_> = (0..199).map(key).collect();
        let mut answers = Vec::new();
        cache.get_many(&keys, |index, value| answers.push((index, value.map(<[u8]>::to_vec))));
        let expected = (0..199).map(|id| (id, (id % 2 == 0).then(|| value(id, id))));
        assert_eq!(answers, expected.collect::<Vec<_>>());
    });
}

#[test]
fn a_batch_stores_the_key_that_it_hashed() {
    struct Changing(std::cell::Cell<usize>);

    impl AsRef<[u8]> for Changing {
        fn as_ref(&self) -> &[u8] {
            &b"abcdefgh"[self.0.replace(self.0.get() + 1)..]
        }
    }

    let cache = seeded().build().unwrap();
    cache.set_many(&[(Changing(0.into()), "value")]).unwrap();
    let (key, value) = cache.iter().next().unwrap();
    assert_eq!(cache.get(key), Some(value));
}

#[test]
fn a_closure_that_calls_its_own_cache_panics_and_the_cache_lives_on() {
    let (cache, other) = (seeded().build().unwrap(), seeded().build().unwrap());
    cache.set("a", "1").unwrap();
    cache.view("a", |value| other.set("a", value)).unwrap().unwrap();
    let attempts: [&dyn Fn(); 8] = [
        &|| cache.update("a", |_| _ = cache.set("a", "2")),
        &|| cache.transaction(["a", "b"], |_| cache.transaction(["c"], |_| ())),
        &|| cache.retain(|_| cache.contains("a")),
        &|| _ = cache.scan(0, usize::MAX, |_| _ = cache.stats()),
        &|| _ = cache.inspect("a", |_| cache.remove("a")),
        &|| _ = cache.view("a", |_| cache.get("b")),
        &|| _ = cache.view("a", |_| other.view("a", |_| cache.len())),
        &|| cache.get_many(&["b"], |_, _| cache.clear()),
    ];
    for attempt in attempts {
        let panic = catch_unwind(AssertUnwindSafe(attempt)).unwrap_err();
        assert!(panic.downcast_ref::<&str>().unwrap().contains("called the same cache"));
        assert_eq!(cache.get("a").unwrap(), b"1");
    }
}

#[test]
#[ignore = "needs 5 GiB of memory"]
fn one_shard_holds_more_than_4_gib() {
    let cache = seeded().shards(1).build().unwrap();
    fill(&cache, 0..1_100_000, 4096);
    assert_eq!(count_held(&cache, 0..1_100_000), 1_100_000);
}
