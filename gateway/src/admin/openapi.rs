//! The OpenAPI document. It comes from the same lists of handlers as the routers do.

use axum::response::Json;
use utoipa::openapi::path::{Operation, ParameterBuilder, ParameterIn};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Content, Info, OpenApi, Ref, ResponseBuilder};
use utoipa::{PartialSchema, ToSchema};

use super::request::{NoParams, Params, Problem};
use super::{api, open};

const TOKEN: &str = "admin_token";

/// This document
#[utoipa::path(get, path = "/openapi.json", tag = "node", responses((status = OK, body = Object)))]
pub(super) async fn openapi(_: Params<NoParams>) -> Json<OpenApi> {
    Json(document())
}

fn document() -> OpenApi {
    let mut admin = api::routes().into_openapi();
    let items = admin.paths.paths.values_mut();
    items
        .flat_map(|item| [&mut item.get, &mut item.post, &mut item.patch])
        .flatten()
        .for_each(add_what_layers_do);

    let mut document = open::routes().into_openapi().nest("/admin", admin);
    document.info = Info::new("House Gate admin API", env!("CARGO_PKG_VERSION"));
    let components = document.components.get_or_insert_default();
    components.add_security_scheme(TOKEN, SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    components.schemas.insert(Problem::name().into(), Problem::schema());
    document
}

/// The token, `node` and the shape of errors, which all admin routes share.
fn add_what_layers_do(operation: &mut Operation) {
    operation.security = Some(vec![SecurityRequirement::new(TOKEN, [""; 0])]);
    let node = ParameterBuilder::new()
        .name("node")
        .parameter_in(ParameterIn::Query)
        .required(utoipa::openapi::Required::False)
        .description(Some("The node that is to answer, through the peer links. Default: this one"))
        .schema(Some(String::schema()));
    operation.parameters.get_or_insert_default().push(node.build().into());
    let problem = ResponseBuilder::new()
        .description("Why the request was refused, or failed")
        .content("application/json", Content::new(Some(Ref::from_schema_name(Problem::name()))));
    operation.responses.responses.insert("default".to_owned(), problem.build().into());
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use axum::Router;

    use super::*;

    /// axum lists a router's paths nowhere but in its `Debug` output.
    fn paths<S>(prefix: &str, router: Router<S>) -> Vec<String> {
        let text = format!("{router:?}");
        let paths = text.split('"').filter(|part| part.starts_with('/') && !part.contains("__private__"));
        paths.filter(|path| *path != "/").map(|path| format!("{prefix}{path}")).collect()
    }

    #[test]
    fn every_route_is_in_the_document() {
        let served = [paths("", open::routes().into()), paths("/admin", api::routes().into())].concat();
        let documented: BTreeSet<_> = document().paths.paths.into_keys().collect();
        assert!(documented.contains("/admin/sessions") && documented.contains("/readyz"));
        assert_eq!(BTreeSet::from_iter(served), documented);
    }

    #[test]
    fn every_reference_leads_to_a_schema() {
        let document = document();
        let text = document.to_json().unwrap();
        let schemas = document.components.unwrap().schemas;
        let names: Vec<_> =
            text.split("#/components/schemas/").skip(1).flat_map(|rest| rest.split('"').next()).collect();
        assert!(names.contains(&"SessionInfo"));
        assert_eq!(names.into_iter().find(|name| !schemas.contains_key(*name)), None);
    }
}
