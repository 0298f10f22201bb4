//! Which rows of history a request asks for.

use std::num::{NonZeroU32, NonZeroU64};

use hibridge_interfaces::FieldSpec;
use jiff::Timestamp;
use utoipa::{IntoParams, ToSchema};

use crate::config::Interval;
use crate::faces::rest::Problem;
use crate::hub::View;
use crate::statistics::{Grid, Row, downsample};
use crate::store::StoreError;

pub type Rows = Box<dyn Iterator<Item = Result<Row, StoreError>> + Send>;

#[derive(Default, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Selection {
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
    pub limit: Option<NonZeroU64>,
    /// The `next` of the page before.
    #[param(value_type = Option<String>)]
    pub cursor: Option<Cursor>,
    /// Downsample to one row for each field and span of this length.
    #[param(value_type = Option<String>, example = "15m")]
    step: Option<Interval>,
    /// Downsample to at most this many rows for each field. `step` comes first.
    #[param(value_type = Option<u32>, minimum = 1, maximum = 4294967295u32)]
    points: Option<NonZeroU32>,
    /// `Accept: text/csv` does the same.
    #[param(inline)]
    pub format: Option<Format>,
}

#[derive(Clone, Copy, PartialEq, ToSchema)]
#[schema(rename_all = "lowercase")]
pub enum Format {
    Json,
    Csv,
}

impl Selection {
    /// By hand, since serde's form takes no repeated name.
    pub fn parse(query: &str) -> Result<Self, Problem> {
        const TIME: &str = "an RFC 3339 time, such as 2030-01-31T12:00:00Z";
        const COUNT: &str = "a whole number above zero";
        let mut selection = Self::default();
        for (name, text) in url::form_urlencoded::parse(query.as_bytes()) {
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

    pub fn grid(&self, view: &View, id: &str) -> Result<Option<Grid>, Problem> {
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

    pub fn rows(&self, view: &View, id: &str, grid: Option<Grid>) -> Result<Rows, Problem> {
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
pub struct Cursor {
    pub time: Timestamp,
    /// How many rows with that time have been sent.
    pub seen: u64,
    pub grid: Option<Grid>,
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

    pub fn text(&self) -> String {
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
