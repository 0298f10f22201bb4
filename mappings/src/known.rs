//! The catalogue, as mappings ask it.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

use foldhash::HashMap;
use hibridge_interfaces::{Catalogue, Categories, FieldSpec, FieldType, Interface, Member, Unit};

/// Of these families, the name of a field says too little about the device.
const NEVER_AUTOMATIC: [&str; 5] = [
    "identity:",
    "media:",
    "logistics:",
    "network:",
    "actuator:dimmer",
];
const AUTOMATIC_ALL_THE_SAME: [&str; 3] =
    ["identity:battery", "identity:location", "network:signal"];

static KELVIN: LazyLock<Unit> = LazyLock::new(|| Unit::lenient("K"));

/// The values that a field can have.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Range {
    pub min: Option<f64>,
    pub max: Option<f64>,
}

impl Range {
    /// The range of `member`, in `unit`.
    pub fn of(member: &Member, unit: Option<&Unit>) -> Self {
        let convert = |limit: Option<f64>| match (&member.unit, unit) {
            (Some(from), Some(to)) if from != to => from.convert(limit?, to),
            _ => limit,
        };
        // Sensors report failure as -999 or the like, and nothing is colder than absolute zero.
        let is_temperature =
            member.dimensions == ["temperature"] && !member.name.contains("Difference");
        let coldest = unit
            .filter(|_| is_temperature)
            .and_then(|unit| KELVIN.convert(0.0, unit));
        Self {
            min: convert(member.min).or(coldest),
            max: convert(member.max),
        }
    }

    /// No limits, unless `spec` is in a unit that `member` takes.
    fn if_fitting(member: &Member, spec: &FieldSpec) -> Self {
        let unit = spec.unit.as_ref();
        if unit.map_or(member.unit.is_none(), |unit| member.admits_unit(unit)) {
            Self::of(member, unit)
        } else {
            Self::default()
        }
    }

    pub fn within(self, other: Self) -> Self {
        Self {
            min: self.min.into_iter().chain(other.min).reduce(f64::max),
            max: self.max.into_iter().chain(other.max).reduce(f64::min),
        }
    }

    pub fn check(self, value: f64, unit: Option<&Unit>) -> Result<(), String> {
        let (side, limit) = match (self.min, self.max) {
            (Some(min), _) if value < min => ("below the minimum", min),
            (_, Some(max)) if value > max => ("above the maximum", max),
            _ => return Ok(()),
        };
        let unit = unit.map(|unit| format!(" {unit}")).unwrap_or_default();
        Err(format!(
            "{value}{unit} is out of range: {side} of {limit}{unit}"
        ))
    }
}

/// Why a field or parameter of this type and unit is not `member`.
pub(crate) fn misfit(
    member: &Member,
    field_type: FieldType,
    unit: Option<&Unit>,
) -> Option<String> {
    if !member.member_type.admits(field_type) {
        return Some(format!(
            "its interface gives it the type {}, not {field_type}",
            member.member_type
        ));
    }
    let unit = unit.filter(|unit| !member.admits_unit(unit))?;
    let wanted = member.unit.as_ref().map_or_else(
        || format!("a unit of {}", member.dimensions.join(" or ")),
        |unit| format!("the unit {unit}"),
    );
    let measured = unit
        .dimension()
        .map(|dimension| format!(", which measures {dimension}"))
        .unwrap_or_default();
    Some(format!(
        "its interface wants {wanted}, not {unit}{measured}"
    ))
}

pub(crate) struct Known {
    pub catalogue: Arc<Catalogue>,
    automatic: Vec<Arc<str>>,
    /// The fields of the automatic interfaces, and then of the other sensors.
    fields: HashMap<Arc<str>, Member>,
    numbered: Vec<Member>,
    alarm_state: Arc<FieldSpec>,
}

/// The names by which an interface is recognized.
fn signature(interface: &Interface) -> BTreeSet<&str> {
    let members = || interface.fields.iter().chain(&interface.parameters);
    let has_mandatory = members().any(|member| member.mandatory);
    members()
        .filter(|member| member.mandatory == has_mandatory)
        .map(|member| &*member.name)
        .collect()
}

impl Known {
    pub fn new(catalogue: Arc<Catalogue>) -> Self {
        let is_candidate = |interface: &&Interface| {
            AUTOMATIC_ALL_THE_SAME.contains(&&*interface.name)
                || !NEVER_AUTOMATIC
                    .iter()
                    .any(|family| interface.name.starts_with(family))
        };
        let candidates: Vec<(&Interface, BTreeSet<&str>)> = catalogue
            .interfaces()
            .filter(is_candidate)
            .map(|interface| (interface, signature(interface)))
            .collect();
        let mut uses = HashMap::<_, usize>::default();
        for (_, signature) in &candidates {
            *uses.entry(signature).or_default() += 1;
        }
        let is_unique = |own: &BTreeSet<&str>| !own.is_empty() && uses[own] == 1;
        let (automatic, ambiguous): (Vec<_>, Vec<_>) = candidates
            .iter()
            .partition(|(_, signature)| is_unique(signature));

        let mut members: Vec<&Member> = automatic
            .iter()
            .chain(&ambiguous)
            .flat_map(|(interface, _)| &interface.fields)
            .collect();
        members.sort_by_key(|member| !member.mandatory);
        let (mut fields, mut numbered) = (HashMap::default(), Vec::new());
        for member in members {
            if member.name.contains("%1%") {
                numbered.push(member.clone());
            } else {
                fields
                    .entry(member.name.clone())
                    .or_insert_with(|| member.clone());
            }
        }
        let automatic = automatic
            .iter()
            .map(|(interface, _)| interface.id.clone())
            .collect();
        let alarm_state = Arc::new(FieldSpec {
            categories: Categories::STATUS,
            ..FieldSpec::new("State", FieldType::Bool)
        });
        Self {
            catalogue,
            automatic,
            fields,
            numbered,
            alarm_state,
        }
    }

    /// The interfaces that the names of a device's fields are enough to tell.
    pub fn automatic(&self) -> Vec<Arc<str>> {
        self.automatic.clone()
    }

    /// The full id for a short one.
    pub fn id(&self, name: &str) -> Option<Arc<str>> {
        self.catalogue
            .get(name)
            .map(|interface| interface.id.clone())
    }

    pub fn alarm_state(&self) -> Arc<FieldSpec> {
        self.alarm_state.clone()
    }

    fn member<'a, 'i>(
        &'a self,
        interfaces: impl Iterator<Item = &'i Arc<str>>,
        find: impl Fn(&'a Interface) -> Option<&'a Member>,
    ) -> Option<&'a Member> {
        interfaces
            .filter_map(|id| find(self.catalogue.get(id)?))
            .min_by_key(|member| !member.mandatory)
    }

    /// What `interfaces` say about the field `name`.
    pub fn field<'i>(
        &self,
        name: &str,
        interfaces: impl Iterator<Item = &'i Arc<str>>,
    ) -> Option<&Member> {
        self.member(interfaces, |interface| interface.field(name))
    }

    pub fn parameter<'i>(
        &self,
        name: &str,
        interfaces: impl Iterator<Item = &'i Arc<str>>,
    ) -> Option<&Member> {
        self.member(interfaces, |interface| interface.parameter(name))
    }

    /// What the name means, whichever interfaces a device claims.
    pub fn usual(&self, name: &str) -> Option<&Member> {
        let numbered = || self.numbered.iter().find(|member| member.matches(name));
        self.fields
            .get(name)
            .or_else(|| name.contains(|c: char| c.is_ascii_digit()).then(numbered)?)
    }

    /// A field with the catalogue's type and category, if name, kind and unit fit one there.
    pub fn spec(&self, name: &str, unit: Option<Unit>, fallback: FieldType) -> Arc<FieldSpec> {
        let mut spec = FieldSpec {
            unit,
            ..FieldSpec::new(name, fallback)
        };
        if let Some(member) = self.usual(name) {
            let own_type = member.member_type.field_type();
            let is_retyped = !member.member_type.admits(fallback)
                && own_type.is_numeric()
                && fallback.is_numeric();
            let field_type = if is_retyped { own_type } else { fallback };
            if misfit(member, field_type, spec.unit.as_ref()).is_none() {
                spec = FieldSpec {
                    field_type,
                    unit: spec.unit,
                    ..member.field_spec(name)
                };
            }
        }
        Arc::new(spec)
    }

    pub fn range(&self, spec: &FieldSpec) -> Range {
        self.usual(&spec.name)
            .map_or_else(Range::default, |member| Range::if_fitting(member, spec))
    }

    /// [`range`](Self::range) and its check. Only a value that is negative, or that has stated limits, pays for units.
    pub fn check(&self, value: f64, spec: &FieldSpec) -> Result<(), String> {
        match self.usual(&spec.name) {
            Some(member) if value < 0.0 || member.min.or(member.max).is_some() => {
                Range::if_fitting(member, spec).check(value, spec.unit.as_ref())
            }
            _ => Ok(()),
        }
    }
}
