//! The known units, prefixes and spellings.

use std::f64::consts::PI;

use super::measure::{Base::*, Dimension, Measure, Scale};

const NONE: Dimension = Dimension::NONE;
const LENGTH: Dimension = NONE.with(Length, 1);
const AREA: Dimension = NONE.with(Length, 2);
const VOLUME: Dimension = NONE.with(Length, 3);
const MASS: Dimension = NONE.with(Mass, 1);
const TIME: Dimension = NONE.with(Time, 1);
const CURRENT: Dimension = NONE.with(Current, 1);
pub(super) const TEMPERATURE: Dimension = NONE.with(Temperature, 1);
const AMOUNT: Dimension = NONE.with(Amount, 1);
const ANGLE: Dimension = NONE.with(Angle, 1);
const INFORMATION: Dimension = NONE.with(Information, 1);
const LEVEL: Dimension = NONE.with(Level, 1);
const DOSE: Dimension = NONE.with(Dose, 1);
const INTENSITY: Dimension = NONE.with(Light, 1);
const FLUX: Dimension = INTENSITY.with(Angle, 2);
const ILLUMINANCE: Dimension = FLUX.with(Length, -2);
const FREQUENCY: Dimension = NONE.with(Time, -1);
const DATA_RATE: Dimension = INFORMATION.with(Time, -1);
const SPEED: Dimension = LENGTH.with(Time, -1);
const FLOW: Dimension = VOLUME.with(Time, -1);
const ACCELERATION: Dimension = SPEED.with(Time, -1);
const FORCE: Dimension = ACCELERATION.with(Mass, 1);
const PRESSURE: Dimension = FORCE.with(Length, -2);
const ENERGY: Dimension = FORCE.with(Length, 1);
const POWER: Dimension = ENERGY.with(Time, -1);
const APPARENT_POWER: Dimension = NONE.with(Apparent, 1);
const REACTIVE_POWER: Dimension = NONE.with(Reactive, 1);
const CHARGE: Dimension = CURRENT.with(Time, 1);
const VOLTAGE: Dimension = POWER.with(Current, -1);
const RESISTANCE: Dimension = VOLTAGE.with(Current, -1);
const CONDUCTANCE: Dimension = NONE
    .with(Mass, -1)
    .with(Length, -2)
    .with(Time, 3)
    .with(Current, 2);
const CAPACITANCE: Dimension = CONDUCTANCE.with(Time, 1);
const MAGNETIC_FLUX: Dimension = VOLTAGE.with(Time, 1);

const DIMENSIONS: &[(&str, Dimension)] = &[
    ("ratio", NONE),
    ("length", LENGTH),
    ("area", AREA),
    ("volume", VOLUME),
    ("mass", MASS),
    ("time", TIME),
    ("current", CURRENT),
    ("temperature", TEMPERATURE),
    ("amount of substance", AMOUNT),
    ("angle", ANGLE),
    ("information", INFORMATION),
    ("level", LEVEL),
    ("luminous flux", FLUX),
    ("illuminance", ILLUMINANCE),
    ("frequency", FREQUENCY),
    ("data rate", DATA_RATE),
    ("speed", SPEED),
    ("flow", FLOW),
    ("mass flow", MASS.with(Time, -1)),
    ("density", MASS.with(Length, -3)),
    ("acceleration", ACCELERATION),
    ("force", FORCE),
    ("pressure", PRESSURE),
    ("energy", ENERGY),
    ("power", POWER),
    ("irradiance", POWER.with(Length, -2)),
    ("apparent power", APPARENT_POWER),
    ("reactive power", REACTIVE_POWER),
    ("apparent energy", APPARENT_POWER.with(Time, 1)),
    ("reactive energy", REACTIVE_POWER.with(Time, 1)),
    ("charge", CHARGE),
    ("voltage", VOLTAGE),
    ("resistance", RESISTANCE),
    ("conductance", CONDUCTANCE),
    ("conductivity", CONDUCTANCE.with(Length, -1)),
    ("capacitance", CAPACITANCE),
];

const HOUR: f64 = 3600.0;
const FOOT: f64 = 0.3048;
const MILE: f64 = 1609.344;
const CUBIC_FOOT: f64 = 0.028_316_846_592;
const GALLON: f64 = 0.003_785_411_784;
const POUND_FORCE: f64 = 4.448_221_615_260_5;

type Row = (&'static [&'static str], Dimension, f64);

/// Units that take a prefix, with their size in SI units.
const METRIC: &[Row] = &[
    (&["m"], LENGTH, 1.0),
    (&["g"], MASS, 1e-3),
    (&["s"], TIME, 1.0),
    (&["A"], CURRENT, 1.0),
    (&["K"], TEMPERATURE, 1.0),
    (&["mol"], AMOUNT, 1.0),
    (&["rad"], ANGLE, 1.0),
    (&["cd"], INTENSITY, 1.0),
    (&["lm"], FLUX, 1.0),
    (&["lx"], ILLUMINANCE, 1.0),
    (&["l", "L"], VOLUME, 1e-3),
    (&["Hz", "Bq"], FREQUENCY, 1.0),
    (&["N"], FORCE, 1.0),
    (&["Pa"], PRESSURE, 1.0),
    (&["bar"], PRESSURE, 1e5),
    (&["J", "Ws", "Nm"], ENERGY, 1.0),
    (&["Wh"], ENERGY, HOUR),
    (&["cal"], ENERGY, 4.184),
    (&["eV"], ENERGY, 1.602_176_634e-19),
    (&["BTU", "Btu"], ENERGY, 1_055.055_852_62),
    (&["W"], POWER, 1.0),
    (&["VA"], APPARENT_POWER, 1.0),
    (&["VAh"], APPARENT_POWER.with(Time, 1), HOUR),
    (&["var", "VAr", "VAR"], REACTIVE_POWER, 1.0),
    (
        &["varh", "VArh", "VARh"],
        REACTIVE_POWER.with(Time, 1),
        HOUR,
    ),
    (&["C", "As"], CHARGE, 1.0),
    (&["Ah"], CHARGE, HOUR),
    (&["V"], VOLTAGE, 1.0),
    (&["Ω", "\u{2126}", "Ohm", "ohm"], RESISTANCE, 1.0),
    (&["S"], CONDUCTANCE, 1.0),
    (&["F"], CAPACITANCE, 1.0),
    (&["H"], RESISTANCE.with(Time, 1), 1.0),
    (&["Wb"], MAGNETIC_FLUX, 1.0),
    (&["T"], MAGNETIC_FLUX.with(Length, -2), 1.0),
    (&["Sv"], DOSE, 1.0),
    (&["bit"], INFORMATION, 1.0),
    (&["B"], INFORMATION, 8.0),
    (&["bps"], DATA_RATE, 1.0),
];

/// Units that take no prefix. They win over a prefixed reading: `min` is no milli-inch.
const PLAIN: &[Row] = &[
    (&["1", "pcs", "count"], NONE, 1.0),
    (&["dz", "dozen"], NONE, 12.0),
    (&["gr", "gross"], NONE, 144.0),
    (&["%"], NONE, 1e-2),
    (&["‰", "%0"], NONE, 1e-3),
    (&["‱", "%00"], NONE, 1e-4),
    (&["ppm"], NONE, 1e-6),
    (&["ppb"], NONE, 1e-9),
    (&["°", "deg"], ANGLE, PI / 180.0),
    (&["dB"], LEVEL, 1.0),
    (&["dBA"], NONE.with(Level, 2), 1.0),
    (&["pH"], NONE.with(Level, 3), 1.0),
    (&["Å", "\u{212B}"], LENGTH, 1e-10),
    (&["in", "inch"], LENGTH, 0.0254),
    (&["ft", "foot"], LENGTH, FOOT),
    (&["yd", "yard"], LENGTH, 0.9144),
    (&["mi", "SM"], LENGTH, MILE),
    (&["NM", "nmi"], LENGTH, 1852.0),
    (&["px"], LENGTH, 0.0254 / 96.0),
    (&["pt"], LENGTH, 0.0254 / 72.0),
    (&["pc"], LENGTH, 0.0254 / 6.0),
    (&["ha"], AREA, 1e4),
    (&["gal"], VOLUME, GALLON),
    (&["CCF"], VOLUME, 100.0 * CUBIC_FOOT),
    (&["gpm"], FLOW, GALLON / 60.0),
    (&["cfm", "CFM"], FLOW, CUBIC_FOOT / 60.0),
    (&["t"], MASS, 1e3),
    (&["u"], MASS, 1.660_539_068_92e-27),
    (&["lb", "lbs"], MASS, 0.453_592_37),
    (&["oz"], MASS, 0.028_349_523_125),
    (&["st"], MASS, 6.350_293_18),
    (&["min"], TIME, 60.0),
    (&["h"], TIME, HOUR),
    (&["d"], TIME, 24.0 * HOUR),
    (&["w"], TIME, 168.0 * HOUR),
    (&["mired"], NONE.with(Temperature, -1), 1e-6),
    (&["cps"], FREQUENCY, 1.0),
    (&["rpm", "bpm"], FREQUENCY, 1.0 / 60.0),
    (&["mps"], SPEED, 1.0),
    (&["kn", "kt", "knot"], SPEED, 1852.0 / HOUR),
    (&["mph"], SPEED, MILE / HOUR),
    (&["fps"], SPEED, FOOT),
    (&["kph", "kmph"], SPEED, 1000.0 / HOUR),
    (&["lbf"], FORCE, POUND_FORCE),
    (&["kgf"], FORCE, 9.806_65),
    (&["psi"], PRESSURE, POUND_FORCE / (0.0254 * 0.0254)),
    (&["atm"], PRESSURE, 101_325.0),
    (&["Torr"], PRESSURE, 101_325.0 / 760.0),
    (&["mmHg"], PRESSURE, 133.322_387_415),
    (&["inHg"], PRESSURE, 3_386.388_640_341),
    (&["mmH2O", "mmH₂O"], PRESSURE, 9.806_65),
    (&["inH2O", "inH₂O"], PRESSURE, 249.088_91),
    (&["erg"], ENERGY, 1e-7),
    (&["hp"], POWER, 550.0 * FOOT * POUND_FORCE),
    (&["fc"], ILLUMINANCE, 1.0 / (FOOT * FOOT)),
];

/// Units whose zero is not nothing.
const SCALED: &[(&str, Dimension, f64, Scale)] = &[
    ("°C", TEMPERATURE, 1.0, Scale::Temperature(0.0)),
    ("°F", TEMPERATURE, 5.0 / 9.0, Scale::Temperature(32.0)),
    ("dBm", POWER, 1e-3, Scale::Decibel),
    ("dBW", POWER, 1.0, Scale::Decibel),
];

#[rustfmt::skip]
const PREFIXES: &[(&str, f64)] = &[
    ("", 1.0), ("da", 1e1), ("h", 1e2), ("k", 1e3), ("M", 1e6), ("G", 1e9), ("T", 1e12), ("P", 1e15),
    ("E", 1e18), ("Z", 1e21), ("Y", 1e24), ("R", 1e27), ("Q", 1e30),
    ("d", 1e-1), ("c", 1e-2), ("m", 1e-3), ("µ", 1e-6), ("\u{3BC}", 1e-6), ("u", 1e-6), ("n", 1e-9),
    ("p", 1e-12), ("f", 1e-15), ("a", 1e-18), ("z", 1e-21), ("y", 1e-24), ("r", 1e-27), ("q", 1e-30),
];

const BINARY_PREFIXES: &[(&str, f64)] = &[
    ("Ki", 1024.0),
    ("Mi", 1_048_576.0),
    ("Gi", 1_073_741_824.0),
    ("Ti", 1_099_511_627_776.0),
];

/// The usual symbol, and what devices send for it.
const SPELLINGS: &[(&str, &[&str])] = &[
    (
        "°C",
        &[
            "℃", "ºC", "˚C", "° C", "°c", "degC", "deg C", "Cel", "celsius", "Celsius",
        ],
    ),
    (
        "°F",
        &[
            "℉",
            "ºF",
            "˚F",
            "° F",
            "°f",
            "degF",
            "deg F",
            "fahrenheit",
            "Fahrenheit",
        ],
    ),
    ("K", &["°K", "\u{212A}", "kelvin", "Kelvin"]),
    ("°", &["º", "degree", "degrees"]),
    ("%", &["%RH", "%rH", "%rh", "% RH", "percent"]),
    ("lx", &["lux", "Lux"]),
    ("kWh", &["kwh", "KWh", "KWH", "kWH"]),
    ("kW", &["kw", "KW"]),
    ("hPa", &["hpa", "HPa"]),
    ("mbar", &["mBar"]),
    ("psi", &["PSI"]),
    ("ppm", &["PPM"]),
    ("rpm", &["RPM"]),
    ("Hz", &["hz"]),
    ("dBm", &["dbm"]),
    ("dBA", &["dB(A)"]),
    ("km/h", &["kmh"]),
    ("kB", &["KB"]),
    ("s", &["sec", "second", "seconds"]),
    ("min", &["minute", "minutes"]),
    ("h", &["hr", "hour", "hours"]),
    ("d", &["day", "days"]),
];

pub(super) fn usual_spelling(symbol: &str) -> &str {
    let known = SPELLINGS
        .iter()
        .find(|(_, others)| others.contains(&symbol));
    known.map_or(symbol, |(usual, _)| usual)
}

/// A single unit, perhaps with a prefix.
pub(super) fn lookup(symbol: &str) -> Option<Measure> {
    if let Some(&(_, dimension, factor, scale)) = SCALED.iter().find(|row| row.0 == symbol) {
        return Some(Measure {
            dimension,
            factor,
            scale,
        });
    }
    let prefixed = |&(prefix, size): &(&str, f64)| find(METRIC, symbol.strip_prefix(prefix)?, size);
    find(PLAIN, symbol, 1.0)
        .or_else(|| PREFIXES.iter().find_map(prefixed))
        .or_else(|| {
            let measure = BINARY_PREFIXES.iter().find_map(prefixed)?;
            [INFORMATION, DATA_RATE]
                .contains(&measure.dimension)
                .then_some(measure)
        })
}

fn find(rows: &[Row], symbol: &str, prefix: f64) -> Option<Measure> {
    let &(_, dimension, factor) = rows.iter().find(|row| row.0.contains(&symbol))?;
    let scale = match dimension {
        TEMPERATURE => Scale::Temperature(273.15 / prefix),
        _ => Scale::Linear,
    };
    Some(Measure {
        dimension,
        factor: factor * prefix,
        scale,
    })
}

pub(super) fn dimension_name(dimension: Dimension) -> Option<&'static str> {
    DIMENSIONS
        .iter()
        .find(|row| row.1 == dimension)
        .map(|row| row.0)
}

pub(crate) fn dimension_names() -> impl Iterator<Item = &'static str> {
    DIMENSIONS.iter().map(|row| row.0)
}

pub(super) fn suggestion(symbol: &str) -> Option<&'static str> {
    let rows = METRIC
        .iter()
        .chain(PLAIN)
        .flat_map(|row| row.0.iter().copied());
    let spellings = SPELLINGS
        .iter()
        .flat_map(|(usual, others)| others.iter().chain([usual]).copied());
    crate::closest(symbol, spellings.chain(rows)).map(usual_spelling)
}
