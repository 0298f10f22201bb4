use std::sync::Arc;

use super::*;
use crate::{Aggregate, Categories, FieldType, ParameterSpec, ParameterType, Unit};

fn field(name: &str, field_type: FieldType, unit: Option<&str>) -> FieldSpec {
    FieldSpec {
        unit: unit.map(Unit::lenient),
        ..FieldSpec::new(name, field_type)
    }
}

fn claimed(name: &str, fields: &[FieldSpec], parameters: &[ParameterSpec]) -> bool {
    let description = Description {
        interfaces: vec![name.into()],
        parameters: parameters.to_vec(),
        ..Description::default()
    };
    let fields: Vec<_> = fields.iter().collect();
    !Catalogue::standard()
        .claims(&description, &fields)
        .is_empty()
}

#[test]
fn the_whole_catalogue_is_there() {
    let catalogue = Catalogue::standard();
    let standard = catalogue
        .interfaces()
        .filter(|i| i.id.starts_with(STANDARD_PREFIX));
    assert_eq!(standard.count(), 97);
    assert_eq!(catalogue.aggregates().count(), 9);
    assert_eq!(catalogue.enumerations().count(), 6);
}

#[test]
fn aggregates_name_their_fields_as_the_catalogue_does() {
    let catalogue = Catalogue::standard();
    for (aggregate, facts) in Aggregate::ALL.into_iter().zip(catalogue.aggregates()) {
        assert_eq!(*facts.name, format!("statistics:{}", aggregate.name()));
        assert_eq!(*facts.fields[0].name, aggregate.field_name("%0%"));
        assert_eq!(facts.fields[0].categories, aggregate.categories());
    }
    let id = catalogue
        .get("meter:electricity")
        .unwrap()
        .aggregate_id(Aggregate::Min);
    assert_eq!(id, "urn:nfi:iot:hi:meter:electricity:statistics:min:1.0");
}

#[test]
fn every_spelling_of_an_id_finds_the_interface() {
    let catalogue = Catalogue::standard();
    for id in [
        "sensor:temperature",
        "sensor.temperature",
        "sensor:temperature:1.0",
        "urn:nfi:iot:hi:sensor.temperature:1.0",
        "urn:nf:iot:hi:sensor:temperature:1.0",
        "urn:ieee:iot:hi:sensor:temperature:1.0",
    ] {
        assert_eq!(
            &*catalogue.get(id).unwrap().id,
            "urn:nfi:iot:hi:sensor:temperature:1.0"
        );
    }
    for id in [
        "sensor:temperature:2.0",
        "urn:nfi:iot:hi:sensor:co2:1.0",
        "statistics:min",
        "",
    ] {
        assert_eq!(catalogue.get(id), None, "{id}");
    }
    assert_eq!(
        catalogue.suggest("sensor:temprature"),
        Some("sensor:temperature")
    );
    assert_eq!(catalogue.suggest("lamp"), Some("actuator:lamp"));
    assert_eq!(catalogue.suggest("xyzzy:plugh"), None);
}

#[test]
fn a_claim_needs_every_mandatory_part_in_its_type_and_dimension() {
    let temperature = |kind, unit| {
        claimed(
            "sensor:temperature",
            &[field("Temperature", kind, unit)],
            &[],
        )
    };
    assert!(temperature(FieldType::Quantity, Some("°F")));
    assert!(!temperature(FieldType::Quantity, Some("kg")));
    assert!(!temperature(FieldType::String, None));

    let lamp = [field("Lamp", FieldType::Bool, None)];
    assert!(!claimed("actuator:lamp", &lamp, &[]));
    assert!(claimed(
        "actuator:lamp",
        &[],
        &[ParameterSpec::new("Lamp", ParameterType::Bool)]
    ));

    let charge = |unit| [field("Battery Charge", FieldType::Quantity, Some(unit))];
    assert!(!claimed("identity:battery", &[], &[]));
    assert!(claimed("identity:battery", &charge("%"), &[]));
    assert!(!claimed("identity:battery", &charge("‰"), &[]));

    let input = |name| {
        claimed(
            "sensor:digitalInputs",
            &[field(name, FieldType::Bool, None)],
            &[],
        )
    };
    assert!(input("Digital Input 12"));
    assert!(!input("Digital Input "));
    assert!(claimed("urn:example:unknown:1.0", &[], &[]));
}

#[test]
fn users_define_interfaces_in_the_same_format() {
    let mut catalogue = Catalogue::standard();
    let yaml = "
namespace: urn:example:hi
enumerations:
  pool:mode: [Off, Eco]
interfaces:
  pool:pump:
    version: 2.10
    fields:
      Level:
      Mode: { enumeration: pool:mode, category: [status, computed] }
    parameters:
      Speed: { unit: rpm, min: '0', max: 3000 }
";
    catalogue.add("pool.yaml", yaml).unwrap();
    let pump = catalogue.get("pool:pump").unwrap();
    assert_eq!(&*pump.id, "urn:example:hi:pool:pump:2.10");
    let mode = pump.field("Mode").unwrap();
    assert_eq!(mode.options, [Arc::from("Off"), Arc::from("Eco")]);
    assert_eq!(mode.categories, Categories::STATUS | Categories::COMPUTED);
    assert_eq!(
        pump.parameter("Speed").unwrap().parameter_spec("Speed").max,
        Some(3000.0)
    );
    assert!(
        catalogue.add("again.yaml", yaml).unwrap_err()[0]
            .message
            .contains("defined twice")
    );
}

#[test]
fn mistakes_come_all_at_once_and_nothing_is_added() {
    let mut catalogue = Catalogue::standard();
    let yaml = "namespace: urn:nfi:iot:hi
interfaces:
  sensor:ph:
    fields:
      A: { type: quantty }
      B: { dimension: temprature }
      C: { min: 5, max: 1 }
";
    let mistakes = catalogue.add("my.yaml", yaml).unwrap_err();
    assert_eq!(
        mistakes.iter().map(|m| m.line).collect::<Vec<_>>(),
        [1, 5, 6, 7]
    );
    let expected = "my.yaml:5:18: unknown type `quantty`\n  hint: did you mean `quantity`?";
    assert_eq!(mistakes[1].to_string(), expected);
    assert_eq!(catalogue.get("sensor:ph"), None);

    let mistakes = catalogue
        .add("my.yaml", "namespace: urn:a\ninterface: {}\n")
        .unwrap_err();
    assert_eq!(mistakes[0].line, 2);
    assert!(
        mistakes[0].message.contains("interface") && !mistakes[0].message.contains("line"),
        "{mistakes:?}"
    );
}
