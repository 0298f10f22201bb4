//! Completes the description that the handlers give of themselves with what holds for all of them.

use serde_json::{Value, json};
use utoipa::OpenApi;

use super::problem::{MEDIA_TYPE, Problem};

#[derive(OpenApi)]
#[openapi(info(title = "hibridge"), components(schemas(Problem)))]
pub struct Base;

pub fn render(description: &utoipa::openapi::OpenApi) -> String {
    let mut root = json!(description);
    root["components"]["securitySchemes"] =
        json!({ "token": { "type": "http", "scheme": "bearer" } });
    root["security"] = json!([{ "token": [] }]);
    let paths = root["paths"]
        .as_object_mut()
        .into_iter()
        .flat_map(|paths| paths.values_mut());
    for operation in paths
        .filter_map(Value::as_object_mut)
        .flat_map(|path| path.values_mut())
    {
        let parameters = operation
            .get_mut("parameters")
            .and_then(Value::as_array_mut)
            .into_iter()
            .flatten();
        for parameter in parameters.filter(|parameter| parameter["in"] == "query") {
            parameter["allowEmptyValue"] = true.into();
            // A query takes more than a format allows: any size of `limit`, a date for a time.
            if let Some(schema) = parameter["schema"].as_object_mut() {
                schema.remove("format");
            }
        }
        operation["responses"]["default"] = json!({
            "description": "An error, as RFC 9457 has it",
            "content": { MEDIA_TYPE: { "schema": { "$ref": "#/components/schemas/Problem" } } },
        });
    }
    root.to_string()
}
