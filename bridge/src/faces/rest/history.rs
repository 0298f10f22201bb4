//! A device's history: in pages, downsampled, or as CSV.

use std::num::{NonZeroU32, NonZeroU64};

use axum::body::Body;
use axum::extract::{Path, RawQuery};
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use hibridge_interfaces::{FieldSpec, Value};
use jiff::Timestamp;
use serde::Serialize;
use tokio::sync::Semaphore;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Problem, Reader};
use crate::config::Interval;
use crate::faces::spreadsheet::{self, Lines};
use crate::hub::View;
use crate::statistics::{Grid, Row, downsample};
use crate::store::StoreError;

const DEFAULT_PAGE: usize = 1000;
const MAX_PAGE: usize = 10_000;
/// A page of long texts ends early.
const MAX_PAGE_TEXT_BYTES: usize = 4 << 20;
const CSV_PIECE_BYTES: usize = 64 << 10;
/// Further reads wait their turn, so that history cannot take every blocking thread.
static READERS: Semaphore = Semaphore::const_new(4);

type Rows = Box<dyn Iterator<Item = Result<Row, StoreError>> + Send>;

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new().routes(routes!(read_history))
}

#[derive(Default, IntoParams)]
#[into_params(parameter_in = Query)]
struct Selection {
    /// A field's name; repeat it for several. Every field by default.
    #[param(required = false)]
    field: Vec<String>,
    /// Included.
    #[param(value_type = Option<String>, format = DateTime)]
    from: Option<Timestamp>,
    /// Included.
    #[param(value_type = Option<String>, format = DateTime)]
    to: Option<Timestamp>,
    /// Samples in a page; more than 10000 counts as 10000. CSV has no pages, and no limit by default.
    #[param(value_type = Option<u32>, minimum = 1, default = 1000)]
    limit: Option<NonZeroU64>,
    /// The `next` of the page before.
    #[param(value_type = Option<String>)]
    cursor: Option<Cursor>,
    /// Downsample to one row for each field and span of this length.
    #[param(value_type = Option<String>, example = "15m")]
    step: Option<Interval>,
    /// Downsample to at most this many rows for each field. `step` comes first.
    #[param(value_type = Option<u32>, minimum = 1, maximum = 4294967295u32)]
    points: Option<NonZeroU32>,
    /// `Accept: text/csv` does the same.
    #[param(inline)]
    format: Option<Format>,
}

#[derive(Clone, Copy, PartialEq, ToSchema)]
#[schema(rename_all = "lowercase")]
enum Format {
    Json,
    Csv,
}

impl Selection {
    /// By hand, since serde's form takes no repeated name, and a blank value means none here.
    fn parse(query: &str) -> Result<Self, Problem> {
        const TIME: &str = "an RFC 3339 time, such as 2030-01-31T12:00:00Z";
        const COUNT: &str = "a whole number above zero";
        let mut selection = Self::default();
        for (name, text) in
            url::form_urlencoded::parse(query.as_bytes()).filter(|(_, text)| !text.is_empty())
        {
            let wrong =
                |expected: &str| Problem::bad_request(format!("`{name}` must be {expected}"));
            match &*name {
                "field" => selection.field.push(text.into()),
                "from" => selection.from = Some(parse_time(&text).ok_or_else(|| wrong(TIME))?),
                "to" => selection.to = Some(parse_time(&text).ok_or_else(|| wrong(TIME))?),
                "limit" => selection.limit = Some(text.parse().map_err(|_| wrong(COUNT))?),
                "points" => selection.points = Some(text.parse().map_err(|_| wrong(COUNT))?),
                "step" => {
                    selection.step = Some(
                        text.parse()
                            .map_err(|_| wrong("a length of time, such as 15m"))?,
                    )
                }
                "cursor" => {
                    selection.cursor = Some(
                        Cursor::parse(&text)
                            .ok_or_else(|| wrong("the `next` of an earlier page"))?,
                    )
                }
                "format" if text == "json" => selection.format = Some(Format::Json),
                "format" if text == "csv" => selection.format = Some(Format::Csv),
                "format" => return Err(wrong("json or csv")),
                _ => {}
            }
        }
        Ok(selection)
    }

    fn has(&self, field: &FieldSpec) -> bool {
        self.field.is_empty() || self.field.iter().any(|name| **name == *field.name)
    }

    fn grid(&self, view: &View, id: &str) -> Result<Option<Grid>, Problem> {
        let micros = |count: u128| {
            NonZeroU64::new(count.try_into().unwrap_or(u64::MAX)).unwrap_or(NonZeroU64::MIN)
        };
        let points = match (&self.cursor, self.step, self.points) {
            (Some(cursor), ..) => return Ok(cursor.grid),
            (None, Some(step), _) => {
                return Ok(Some(Grid {
                    origin: 0,
                    step: micros(step.0.as_micros()),
                }));
            }
            (None, None, None) => return Ok(None),
            (None, None, Some(points)) => points,
        };
        let oldest = view
            .history(id, |field| self.has(field), self.from, self.to)
            .and_then(|mut samples| samples.next());
        let oldest = oldest
            .transpose()
            .map_err(Problem::internal)?
            .map(|field| field.time);
        let newest = view.get(id).and_then(|device| {
            device
                .fields()
                .filter(|field| self.has(&field.spec))
                .map(|field| field.time)
                .max()
        });
        let from = self.from.or(oldest).unwrap_or_default().as_microsecond();
        let to = self
            .to
            .or(newest)
            .map_or(from, |time| time.as_microsecond());
        let length = u128::from(to.abs_diff(from)) + 1;
        // Whole milliseconds, which is all that most clients' clocks can hold.
        Ok(Some(Grid {
            origin: from,
            step: micros(length.div_ceil(points.get().into()).next_multiple_of(1000)),
        }))
    }

    fn rows(&self, view: &View, id: &str, grid: Option<Grid>) -> Result<Rows, Problem> {
        let from = self
            .from
            .max(self.cursor.as_ref().map(|cursor| cursor.time));
        let samples = view
            .history(id, |field| self.has(field), from, self.to)
            .ok_or_else(|| Problem::no_device(id))?;
        let rows: Rows = match grid {
            Some(grid) => Box::new(downsample(samples, grid)),
            None => Box::new(samples.map(|sample| sample.map(Row::from))),
        };
        let Some(Cursor { time, mut seen, .. }) = self.cursor else {
            return Ok(rows);
        };
        Ok(Box::new(rows.skip_while(move |row| {
            let known = seen > 0 && row.as_ref().is_ok_and(|row| row.field.time == time);
            seen -= u64::from(known);
            known
        })))
    }
}

fn parse_time(text: &str) -> Option<Timestamp> {
    // The + of an offset arrives as a space unless the caller escaped it.
    let mended = || {
        text.rsplit_once(' ')
            .and_then(|(time, offset)| format!("{time}+{offset}").parse().ok())
    };
    text.parse().ok().or_else(mended)
}

/// A place in history that stays valid while samples are added and files merged.
#[derive(Clone, Copy)]
struct Cursor {
    time: Timestamp,
    /// How many rows with that time have been sent.
    seen: u64,
    grid: Option<Grid>,
}

impl Cursor {
    fn parse(text: &str) -> Option<Self> {
        let (time, seen, grid) = match text.split('_').collect::<Vec<_>>()[..] {
            [time, seen] => (time, seen, None),
            [time, seen, origin, step] => (
                time,
                seen,
                Some(Grid {
                    origin: origin.parse().ok()?,
                    step: step.parse().ok()?,
                }),
            ),
            _ => return None,
        };
        Some(Self {
            time: Timestamp::from_microsecond(time.parse().ok()?).ok()?,
            seen: seen.parse().ok()?,
            grid,
        })
    }

    fn text(&self) -> String {
        let grid = self
            .grid
            .map(|grid| format!("_{}_{}", grid.origin, grid.step));
        format!(
            "{}_{}{}",
            self.time.as_microsecond(),
            self.seen,
            grid.unwrap_or_default()
        )
    }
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
    tokio::task::spawn_blocking(work)
        .await
        .map_err(Problem::internal)?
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
