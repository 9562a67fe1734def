//! An error, as every route gives it.

use axum::Json;
use axum::extract::rejection::{JsonRejection, QueryRejection};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::json;

pub struct Refusal {
    status: StatusCode,
    message: String,
}

impl Refusal {
    pub fn new(status: StatusCode, message: String) -> Self {
        Self { status, message }
    }
}

pub type Answer<T> = Result<T, Refusal>;

pub fn bad_request(reason: impl ToString) -> Refusal {
    Refusal::new(StatusCode::BAD_REQUEST, reason.to_string())
}

pub fn conflict(reason: String) -> Refusal {
    Refusal::new(StatusCode::CONFLICT, reason)
}

pub fn unavailable(reason: impl ToString) -> Refusal {
    Refusal::new(StatusCode::SERVICE_UNAVAILABLE, reason.to_string())
}

impl From<JsonRejection> for Refusal {
    fn from(rejection: JsonRejection) -> Self {
        Self::new(rejection.status(), rejection.body_text())
    }
}

impl From<QueryRejection> for Refusal {
    fn from(rejection: QueryRejection) -> Self {
        bad_request(rejection.body_text())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.status, Json(json!({"error": self.message}))).into_response()
    }
}
