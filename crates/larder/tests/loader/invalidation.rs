//! Whatever changes a key during its load or refresh keeps the late result out.

use std::task::Poll;
use std::time::Duration;

use larder::{Cache, Expiry};

use crate::common::SECOND;
use crate::rig::{Reply, Rig, begun, found, poll};

const CHANGES: [fn(&Cache); 18] = [
    |cache| cache.set("k", "new").unwrap(),
    |cache| cache.set_with_ttl("k", "new", Duration::ZERO).unwrap(),
    |cache| cache.set_many(&[("k", "new")]).unwrap(),
    |cache| _ = cache.set_if_present("k", "new", SECOND).unwrap(),
    |cache| _ = cache.compare_and_swap("k", "k1", "new", SECOND).unwrap(),
    |cache| _ = cache.append("k", "new", SECOND).unwrap(),
    |cache| _ = cache.update("k", |entry| entry.resize(1)).unwrap(),
    |cache| {
        _ = cache.update("k", |entry| entry.edit().unwrap().map(|mut value| value.write(0, b"!")))
    },
    |cache| _ = cache.touch("k", Duration::ZERO).unwrap(),
    |cache| _ = cache.remove("k"),
    |cache| _ = cache.take("k"),
    |cache| cache.retain(|entry| entry.key() != b"k"),
    Cache::clear,
    Cache::clear_all,
    |cache| {
        cache.namespace(9).set("k", "other").unwrap();
        cache.clear();
    },
    |cache| _ = cache.transaction(["k"], |keys| keys.entry("k").remove()),
    |cache| cache.transaction_all(|all| all.clear()),
    |cache| cache.transaction_all(|all| all.clear_all()),
];

const REPLIES: [Reply; 3] = [Reply::Value, Reply::Absent, Reply::Error];

/// Makes the change while `load` waits for the backend, and checks that its end changes nothing.
fn assert_kept_out(rig: &Rig, reply: Reply, change: fn(&Cache), load: impl Future) {
    rig.backend().reply = reply;
    rig.backend().is_stalled = true;
    let mut load = begun(load);
    change(&rig.cache);
    let state = || (rig.cache.get_with_ttl("k"), rig.cache.len());
    let before = state();
    rig.backend().is_stalled = false;
    assert!(poll(&mut load).is_ready());
    assert_eq!(state(), before);
}

#[test]
fn a_late_load_undoes_no_change() {
    for (number, change) in CHANGES.into_iter().enumerate() {
        for reply in REPLIES {
            println!("change {number}, {reply:?}");
            Rig::each(|rig| assert_kept_out(&rig, reply, change, rig.loader.get_async("k")));
        }
    }
}

#[test]
fn a_late_refresh_undoes_no_change() {
    let touch: fn(&Cache) = |cache| assert!(cache.touch("k", Expiry::Never).unwrap());
    for (number, change) in CHANGES.into_iter().chain([touch]).enumerate() {
        for reply in REPLIES {
            println!("change {number}, {reply:?}");
            Rig::each(|rig| assert_kept_out(&rig, reply, change, rig.due_job()));
        }
    }
}

#[test]
fn a_job_whose_key_has_changed_does_not_call_the_source() {
    for change in CHANGES {
        let rig = Rig::new();
        let job = rig.due_job();
        change(&rig.cache);
        job.run();
        assert_eq!((rig.backend().calls.len(), rig.cache.stats().refreshes), (1, 0));
    }
}

#[test]
fn reads_sliding_expiry_and_other_namespaces_leave_a_load_alone() {
    let rig = Rig::new();
    rig.backend().is_stalled = true;
    let mut load = begun(rig.loader.get_async("k"));
    assert_eq!((rig.cache.get("k"), rig.cache.get_and_touch("k", SECOND)), (None, Ok(None)));
    let other = rig.cache.namespace(1);
    other.set("k", "other").unwrap();
    other.retain(|_| false);
    other.clear();
    rig.backend().is_stalled = false;
    assert_eq!(poll(&mut load), Poll::Ready(found("k1")));
    assert_eq!(rig.cache.get("k").unwrap(), b"k1");
}
