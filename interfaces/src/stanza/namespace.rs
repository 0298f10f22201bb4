//! Which namespace carries which protocol.

/// One of the protocols, whatever namespace it comes in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Protocol {
    SensorData,
    Events,
    Control,
    Concentrator,
    Interfaces,
}

impl Protocol {
    const ALL: [Self; 5] = [
        Self::SensorData,
        Self::Events,
        Self::Control,
        Self::Concentrator,
        Self::Interfaces,
    ];
}

/// A set of namespaces. The elements are the same in each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Family {
    /// `urn:nfi:iot:`, as the specification has it.
    Nfi,
    /// `urn:nf:iot:`, which the authors' library sends.
    Nf,
    /// `urn:ieee:iot:`, the oldest.
    Ieee,
}

impl Family {
    /// Newest first.
    pub const ALL: &[Self] = &[Self::Nfi, Self::Nf, Self::Ieee];

    pub const fn namespace(self, protocol: Protocol) -> &'static str {
        macro_rules! under {
            ($prefix:literal) => {
                match protocol {
                    Protocol::SensorData => concat!($prefix, "sd:1.0"),
                    Protocol::Events => concat!($prefix, "events:1.0"),
                    Protocol::Control => concat!($prefix, "ctr:1.0"),
                    Protocol::Concentrator => concat!($prefix, "concentrator:1.0"),
                    Protocol::Interfaces => concat!($prefix, "hi:1.0"),
                }
            };
        }
        match self {
            Self::Nfi => under!("urn:nfi:iot:"),
            Self::Nf => under!("urn:nf:iot:"),
            Self::Ieee => under!("urn:ieee:iot:"),
        }
    }
}

/// A way to say readouts and control, which the XSF's older protocol has too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Dialect {
    Neuro(Family),
    /// XEP-0323 and XEP-0325.
    Xsf,
}

impl From<Family> for Dialect {
    fn from(family: Family) -> Self {
        Self::Neuro(family)
    }
}

impl Dialect {
    /// Every namespace with what it means, the preferred ones first.
    pub fn namespaces() -> impl Iterator<Item = (&'static str, Self, Protocol)> {
        let neuro = Family::ALL.iter().flat_map(|&family| {
            Protocol::ALL.map(|protocol| (family.namespace(protocol), family.into(), protocol))
        });
        neuro.chain([
            (Self::Xsf.sensor_data(), Self::Xsf, Protocol::SensorData),
            (Self::Xsf.control(), Self::Xsf, Protocol::Control),
        ])
    }

    /// What a namespace means, if it is one of these protocols'.
    pub fn of(namespace: &str) -> Option<(Self, Protocol)> {
        Self::namespaces()
            .find(|(known, ..)| *known == namespace)
            .map(|(_, dialect, protocol)| (dialect, protocol))
    }

    pub const fn sensor_data(self) -> &'static str {
        match self {
            Self::Neuro(family) => family.namespace(Protocol::SensorData),
            Self::Xsf => "urn:xmpp:iot:sensordata",
        }
    }

    pub const fn control(self) -> &'static str {
        match self {
            Self::Neuro(family) => family.namespace(Protocol::Control),
            Self::Xsf => "urn:xmpp:iot:control",
        }
    }

    /// Chooses between the short name that the Neuro-Foundation gave something and the XSF's.
    pub(super) fn word<T>(self, neuro: T, xsf: T) -> T {
        match self {
            Self::Neuro(_) => neuro,
            Self::Xsf => xsf,
        }
    }
}
