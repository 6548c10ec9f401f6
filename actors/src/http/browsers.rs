//! Keeps out the web pages that are not meant to call. A sidecar does so unasked, since it signs for whoever
//! reaches it, and a browser on its host reaches it on behalf of any page.

use std::net::IpAddr;

use housegate_policy::Refusal;
use housegate_proto::http::RequestHead;

use super::manner::Manner;
use crate::pool::tag_in_host;
use crate::settings::HttpSettings;

/// Nobody can register a name under these.
const PRIVATE_DOMAINS: [&str; 3] = ["localhost", "local", "internal"];

pub(super) fn check(
    head: &RequestHead,
    manner: &Manner,
    settings: &HttpSettings,
    is_sidecar: bool,
) -> Result<(), Refusal> {
    // A form needs no permission of the browser's to reach us.
    if manner.is_from_denied_origin() {
        return Err(Refusal::new("the origin is not in http.allowed_origins"));
    }
    // Nor does an image or a link, and those name no origin.
    let is_foreign =
        head.header("sec-fetch-site").is_some_and(|site| site != "none" && site != "same-origin");
    let admits_all = settings.allowed_origins.iter().flatten().any(|origin| origin == "*");
    if is_sidecar && is_foreign && head.header("origin").is_none() && !admits_all {
        return Err(Refusal::new(
            "the request is from another site, and names no origin in http.allowed_origins",
        ));
    }
    let checks_host = is_sidecar || settings.allowed_hosts.is_some();
    if checks_host && head.header("host").is_some_and(|host| !is_our_host(host, settings)) {
        return Err(Refusal::new("the Host header is not in http.allowed_hosts"));
    }
    Ok(())
}

/// A page can pass for our own origin by pointing its name at us, but only with a name in public DNS.
fn is_our_host(authority: &[u8], settings: &HttpSettings) -> bool {
    let Ok(authority) = str::from_utf8(authority) else { return false };
    let host =
        authority.rsplit_once(':').filter(|_| !authority.ends_with(']')).map_or(authority, |(host, _)| host);
    let host = host.strip_suffix('.').unwrap_or(host);
    let untagged = tag_in_host(host.as_bytes()).and_then(|tag| host.get(tag.len() + ".sticky.".len()..));
    let is_named = |name: &String| {
        name == "*" || [Some(host), untagged].iter().flatten().any(|host| name.eq_ignore_ascii_case(host))
    };
    let is_private =
        |(_, domain): (&str, &str)| PRIVATE_DOMAINS.iter().any(|it| it.eq_ignore_ascii_case(domain));
    host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || host.rsplit_once('.').is_none_or(is_private)
        || settings
            .allowed_hosts
            .iter()
            .flatten()
            .chain(settings.listen.iter().map(|it| &it.host))
            .any(is_named)
}
