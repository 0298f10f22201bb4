//! The facts about one interface.

use std::{fmt, sync::Arc};

use serde::{Serialize, Serializer};

use crate::{
    Aggregate, Categories, Description, FieldSpec, FieldType, ParameterSpec, ParameterType, Unit,
};

/// Stands for a number in the name of a field or parameter.
const NUMBER: &str = "%1%";

/// A contract that a device can claim to keep.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Interface {
    /// Such as `urn:nfi:iot:hi:sensor:temperature:1.0`.
    pub id: Arc<str>,
    /// Such as `sensor:temperature`.
    pub name: Arc<str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub summary: Option<String>,
    pub fields: Vec<Member>,
    pub parameters: Vec<Member>,
    pub commands: Vec<InterfaceCommand>,
}

/// A command that an interface defines.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct InterfaceCommand {
    pub name: Arc<str>,
    pub mandatory: bool,
    /// Whether it yields a result.
    pub query: bool,
    pub parameters: Vec<Member>,
}

/// The values that an enumeration has.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Enumeration {
    pub id: Arc<str>,
    pub name: Arc<str>,
    pub values: Vec<Arc<str>>,
}

/// A field or a parameter that an interface defines.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Member {
    /// `%1%` in it stands for any number.
    pub name: Arc<str>,
    #[serde(rename = "type")]
    pub member_type: MemberType,
    pub mandatory: bool,
    /// Empty for a parameter.
    #[serde(skip_serializing_if = "Categories::is_empty")]
    pub categories: Categories,
    /// The one unit that values must be in. `min` and `max` are in it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<Unit>,
    /// What the unit may measure, in the words of [`Unit::dimension`]; empty for anything.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub dimensions: Vec<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max: Option<f64>,
    /// A running total, of which a consumption makes sense and a mean does not.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub accumulated: bool,
    /// A bearing: 359° lies beside 1°.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub circular: bool,
    /// The full id of its enumeration.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub enumeration: Option<Arc<str>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub options: Vec<Arc<str>>,
    /// A regular expression that the definition gives for values. Nothing here applies it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pattern: Option<String>,
}

/// The types that a member may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MemberType {
    Exactly(FieldType),
    Color,
    /// A quantity or an integer.
    Numeric,
    /// An integer of either size.
    Integer,
    /// In an aggregate, the type of the field that it extends.
    Base,
}

impl MemberType {
    pub(super) fn all() -> impl Iterator<Item = Self> {
        let exact = FieldType::ALL.into_iter().map(Self::Exactly);
        exact.chain([Self::Color, Self::Numeric, Self::Integer, Self::Base])
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Exactly(field_type) => field_type.name(),
            Self::Color => "color",
            Self::Numeric => "numeric",
            Self::Integer => "integer",
            Self::Base => "base",
        }
    }

    pub fn admits(self, field_type: FieldType) -> bool {
        match self {
            Self::Numeric => field_type.is_numeric(),
            Self::Integer => matches!(field_type, FieldType::Int32 | FieldType::Int64),
            Self::Base => true,
            Self::Exactly(_) | Self::Color => field_type == self.field_type(),
        }
    }

    /// The type that a field gets unless its mapping names one.
    pub fn field_type(self) -> FieldType {
        match self {
            Self::Exactly(field_type) => field_type,
            Self::Color => FieldType::String,
            Self::Integer => FieldType::Int64,
            Self::Numeric | Self::Base => FieldType::Quantity,
        }
    }

    /// The type that a parameter gets unless its mapping names one.
    pub fn parameter_type(self) -> ParameterType {
        match self {
            Self::Color => ParameterType::Color,
            other => other.field_type().into(),
        }
    }
}

impl fmt::Display for MemberType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl Serialize for MemberType {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

impl Member {
    /// Whether `name` is this member's, with a number in the place of `%1%`.
    pub fn matches(&self, name: &str) -> bool {
        let Some((before, after)) = self.name.split_once(NUMBER) else {
            return *self.name == *name;
        };
        let number = name
            .strip_prefix(before)
            .and_then(|rest| rest.strip_suffix(after));
        number
            .is_some_and(|digits| !digits.is_empty() && digits.bytes().all(|b| b.is_ascii_digit()))
    }

    /// Whether a value in `unit` fits this member, if need be after conversion to [`unit`](Self::unit).
    pub fn admits_unit(&self, unit: &Unit) -> bool {
        match &self.unit {
            Some(own) => unit.converts_to(own),
            None => {
                self.dimensions.is_empty()
                    || unit
                        .dimension()
                        .is_some_and(|d| self.dimensions.contains(&d))
            }
        }
    }

    /// The field called `name` as this member defines it.
    pub fn field_spec(&self, name: impl Into<Arc<str>>) -> FieldSpec {
        FieldSpec {
            unit: self.unit.clone(),
            categories: self.categories,
            enum_type: self.enumeration.clone(),
            ..FieldSpec::new(name, self.member_type.field_type())
        }
    }

    /// The parameter called `name` as this member defines it.
    pub fn parameter_spec(&self, name: impl Into<Arc<str>>) -> ParameterSpec {
        ParameterSpec {
            unit: self.unit.clone(),
            min: self.min,
            max: self.max,
            options: self.options.clone(),
            enum_type: self.enumeration.clone(),
            ..ParameterSpec::new(name, self.member_type.parameter_type())
        }
    }

    fn is_kept_by(&self, name: &str, field_type: FieldType, unit: Option<&Unit>) -> bool {
        let unit_fits = |unit: &Unit| {
            self.unit
                .as_ref()
                .map_or_else(|| self.admits_unit(unit), |own| own == unit)
        };
        self.matches(name) && self.member_type.admits(field_type) && unit.is_none_or(unit_fits)
    }
}

impl Interface {
    pub fn field(&self, name: &str) -> Option<&Member> {
        self.fields.iter().find(|member| member.matches(name))
    }

    pub fn parameter(&self, name: &str) -> Option<&Member> {
        self.parameters.iter().find(|member| member.matches(name))
    }

    pub fn command(&self, name: &str) -> Option<&InterfaceCommand> {
        self.commands.iter().find(|command| *command.name == *name)
    }

    /// The id of this interface extended by an aggregate: `…:sensor:temperature:statistics:min:1.0`.
    pub fn aggregate_id(&self, aggregate: Aggregate) -> String {
        let stem = super::without_version(&self.id);
        format!("{stem}:statistics:{}:1.0", aggregate.name())
    }

    /// Whether a device has every mandatory part, and at least one part if there are any.
    pub(super) fn is_kept_by(&self, description: &Description, fields: &[&FieldSpec]) -> bool {
        let fields = self.fields.iter().map(|member| {
            let fits = |f: &&FieldSpec| member.is_kept_by(&f.name, f.field_type, f.unit.as_ref());
            (member.mandatory, fields.iter().any(fits))
        });
        let parameters = self.parameters.iter().map(|member| {
            let fits = |p: &ParameterSpec| {
                member.is_kept_by(&p.name, p.parameter_type.field_type(), p.unit.as_ref())
            };
            (member.mandatory, description.parameters.iter().any(fits))
        });
        let commands = self.commands.iter().map(|command| {
            let present = description
                .commands
                .iter()
                .any(|own| own.name == command.name);
            (command.mandatory, present)
        });
        let parts: Vec<_> = fields.chain(parameters).chain(commands).collect();
        let complete = parts
            .iter()
            .all(|(mandatory, present)| *present || !mandatory);
        complete && (parts.is_empty() || parts.iter().any(|(_, present)| *present))
    }
}
