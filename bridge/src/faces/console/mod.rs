//! The web console: static files that call the REST API as any other client does.

use axum::http::header;
use axum::routing::get;
use utoipa_axum::router::OpenApiRouter;

/// Nothing from elsewhere, nothing inline, and no way from a string to markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

/// Each file as its path, its media type and its text.
macro_rules! assets {
    ($($media_type:literal: $($name:literal)+;)+) => {
        &[
            ("/", "text/html; charset=utf-8", include_str!("assets/index.html")),
            $($((concat!("/console/", $name), $media_type, include_str!(concat!("assets/", $name))),)+)+
        ]
    };
}

const ASSETS: &[(&str, &str, &str)] = assets! {
    "image/svg+xml": "logo.svg";
    "text/css; charset=utf-8": "base.css" "device.css" "devices.css" "frame.css" "pages.css";
    "text/javascript; charset=utf-8":
        "alarms.js" "api.js" "app.js" "chart.js" "controls.js" "device.js" "devices.js" "dom.js"
        "format.js" "history.js" "links.js" "live.js" "workbench.js";
};

pub fn routes() -> OpenApiRouter {
    let add = |router: OpenApiRouter,
               &(path, media_type, text): &(_, &'static str, &'static str)| {
        let headers = [
            (header::CONTENT_TYPE, media_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::REFERRER_POLICY, "no-referrer"),
            // After an upgrade, old modules must not meet new ones.
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get((headers, text)))
    };
    ASSETS.iter().fold(OpenApiRouter::new(), add)
}
