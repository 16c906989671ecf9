//! The status page: one document that holds its own style and script, and no data.

pub mod status;

use std::sync::LazyLock;

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hyper::header::{self, HeaderValue};

use super::reply::{self, Reply};

struct Document {
    html: String,
    policy: HeaderValue,
}

static DOCUMENT: LazyLock<Document> = LazyLock::new(|| {
    // A browser hashes the text after it has made every line end in a line feed.
    let [style, script] =
        [include_str!("page.css"), include_str!("page.js")].map(|text| text.replace('\r', ""));
    let hash = |text: &str| BASE64_STANDARD.encode(digest(&SHA256, text.as_bytes()));
    let policy = format!(
        "default-src 'none'; style-src 'sha256-{}'; script-src 'sha256-{}'; connect-src 'self'; \
         img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'; trusted-types 'none'",
        hash(&style),
        hash(&script)
    );
    let html = include_str!("page.html")
        .replace("<style></style>", &format!("<style>{style}</style>"))
        .replace("</script>", &format!("{script}</script>"));
    Document { html, policy: policy.try_into().expect("the policy is printable ASCII") }
});

pub fn document() -> Reply {
    let mut reply = reply::content("text/html; charset=utf-8", DOCUMENT.html.as_str());
    let headers = reply.headers_mut();
    headers.insert(header::CONTENT_SECURITY_POLICY, DOCUMENT.policy.clone());
    headers.insert(header::X_FRAME_OPTIONS, HeaderValue::from_static("DENY"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    reply
}
