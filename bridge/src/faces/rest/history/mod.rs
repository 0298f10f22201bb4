//! A device's history: in pages, downsampled, or as CSV.

mod selection;

use axum::body::Body;
use axum::extract::{Path, RawQuery};
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use hibridge_interfaces::Value;
use jiff::Timestamp;
use serde::Serialize;
use tokio::sync::Semaphore;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use self::selection::{Cursor, Format, Rows, Selection};
use super::{Problem, Reader, aside};
use crate::faces::spreadsheet::{self, Lines};
use crate::statistics::{Grid, Row};

const DEFAULT_PAGE: usize = 1000;
const MAX_PAGE: usize = 10_000;
/// A page of long texts ends early.
const MAX_PAGE_TEXT_BYTES: usize = 4 << 20;
const CSV_PIECE_BYTES: usize = 64 << 10;
/// Further reads wait their turn, so that history cannot take every blocking thread.
static READERS: Semaphore = Semaphore::const_new(4);

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new().routes(routes!(read_history))
}

#[derive(Serialize, ToSchema)]
struct HistoryPage<'a> {
    samples: Vec<SampleJson<'a>>,
    next: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct SampleJson<'a> {
    field: &'a str,
    /// Downsampled: the start of the span.
    #[schema(value_type = String, format = DateTime)]
    time: Timestamp,
    /// Downsampled: the mean of numbers, and otherwise the last value.
    value: serde_json::Value,
    unit: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    min: Option<serde_json::Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max: Option<serde_json::Value>,
    /// Downsampled: the number of samples in the span.
    #[serde(skip_serializing_if = "Option::is_none")]
    count: Option<u64>,
}

impl<'a> From<&'a Row> for SampleJson<'a> {
    fn from(
        Row {
            field,
            count,
            range,
        }: &'a Row,
    ) -> Self {
        let (min, max) = range
            .as_ref()
            .map(|(min, max)| (min.to_json(), max.to_json()))
            .unzip();
        Self {
            field: &field.spec.name,
            time: field.time,
            value: field.value.to_json(),
            unit: field.spec.unit.as_ref().map(|unit| unit.symbol()),
            min,
            max,
            count: *count,
        }
    }
}

/// Read a device's samples, oldest first
#[utoipa::path(
    get, path = "/api/v1/devices/{id}/history", params(("id" = String, Path), Selection),
    responses((status = OK, content((HistoryPage = "application/json"), (String = "text/csv"))))
)]
async fn read_history(
    Reader(view): Reader,
    Path(id): Path<String>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let selection = Selection::parse(&query.unwrap_or_default())?;
    let accepts_csv = headers
        .get(header::ACCEPT)
        .is_some_and(|accept| accept.as_bytes().starts_with(b"text/csv"));
    let csv = selection
        .format
        .map_or(accepts_csv, |format| format == Format::Csv);
    let limit = selection
        .limit
        .map(|limit| usize::try_from(limit.get()).unwrap_or(usize::MAX));
    read(move || {
        let grid = selection.grid(&view, &id)?;
        let rows = selection.rows(&view, &id, grid)?;
        if csv {
            download(
                Box::new(rows.take(limit.unwrap_or(usize::MAX))),
                grid.is_some(),
            )
        } else {
            page(
                rows,
                limit.map_or(DEFAULT_PAGE, |limit| limit.min(MAX_PAGE)),
                selection.cursor,
                grid,
            )
        }
    })
    .await
}

async fn read<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Problem> + Send + 'static,
) -> Result<T, Problem> {
    let turn = READERS.acquire().await.map_err(Problem::internal)?;
    let work = move || {
        let _turn = turn;
        work()
    };
    aside(work).await?
}

fn page(
    rows: Rows,
    limit: usize,
    mut cursor: Option<Cursor>,
    grid: Option<Grid>,
) -> Result<Response, Problem> {
    let (mut page, mut text_bytes, mut next) = (Vec::new(), 0, None);
    for row in rows {
        let row = row.map_err(Problem::internal)?;
        if page.len() == limit || text_bytes > MAX_PAGE_TEXT_BYTES {
            next = cursor.as_ref().map(Cursor::text);
            break;
        }
        let time = row.field.time;
        let seen = cursor
            .filter(|cursor| cursor.time == time)
            .map_or(0, |cursor| cursor.seen);
        cursor = Some(Cursor {
            time,
            seen: seen.saturating_add(1),
            grid,
        });
        if let Value::String(text) | Value::Enum(text) = &row.field.value {
            text_bytes += text.len();
        }
        page.push(row);
    }
    Ok(axum::Json(HistoryPage {
        samples: page.iter().map(SampleJson::from).collect(),
        next,
    })
    .into_response())
}

/// Reads on only as fast as the caller takes it. A later failure breaks the connection off.
fn download(rows: Rows, spans: bool) -> Result<Response, Problem> {
    let (first, rest) = csv_piece(rows, spreadsheet::header(spans))?;
    let rest = stream::try_unfold(rest, |rows| async {
        let Some(rows) = rows else { return Ok(None) };
        let piece = read(|| csv_piece(rows, Vec::new())).await;
        piece
            .map(Some)
            .map_err(|_| std::io::Error::other("history could not be read"))
    });
    let headers = [
        (header::CONTENT_TYPE, spreadsheet::MEDIA_TYPE),
        (
            header::CONTENT_DISPOSITION,
            "attachment; filename=\"history.csv\"",
        ),
    ];
    Ok((
        headers,
        Body::from_stream(stream::iter([Ok(first)]).chain(rest)),
    )
        .into_response())
}

/// Returns some lines, and the rows that remain.
fn csv_piece(mut rows: Rows, start: Vec<u8>) -> Result<(Vec<u8>, Option<Rows>), Problem> {
    let mut lines = Lines::new(start);
    while lines.bytes() < CSV_PIECE_BYTES {
        let Some(row) = rows.next() else { break };
        lines
            .push(&row.map_err(Problem::internal)?)
            .map_err(Problem::internal)?;
    }
    let rest = (lines.bytes() >= CSV_PIECE_BYTES).then_some(rows);
    Ok((lines.finish().map_err(Problem::internal)?, rest))
}
