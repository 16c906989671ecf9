//! The miss curve, with the real binary.

mod common;

use common::Server;
use serde_json::json;

#[test]
fn a_loop_that_needs_twice_the_memory_shows_in_the_route_and_the_metrics() {
    let server = Server::start("--max-memory 4MiB");
    let curve = || server.ask("GET /api/v1/miss-curve", "").json();
    assert_eq!(curve()["reliable"], false);
    let mut client = server.redis();
    for id in (0..12).flat_map(|_| 0..3000) {
        if client.ask(&format!("GET {id}")) == "$-1" {
            client.send(common::resp::set(&id.to_string(), 2000));
            assert_eq!(client.reply(), "+OK");
        }
    }
    let curve = curve();
    let column =
        |name| (0..6).map(|at| curve["points"][at][name].as_f64().unwrap()).collect::<Vec<_>>();
    assert_eq!(
        column("max_memory"),
        [1, 2, 4, 8, 16, 32].map(|mebibytes| f64::from(mebibytes << 20))
    );
    let ratios = column("miss_ratio");
    assert!(curve["reliable"] == true && ratios[2] > 0.35 && ratios[4] < 0.15, "{curve}");
    let metric = server.metric("larder_estimated_miss_ratio{multiple=\"4\"}");
    assert!((metric - ratios[4]).abs() < 0.01);

    server.ask("PUT /api/v1/max-memory", "none");
    let none = json!({"points": [], "reliable": false, "sampled_reads": 0});
    assert_eq!(server.ask("GET /api/v1/miss-curve", "").json(), none);
}
