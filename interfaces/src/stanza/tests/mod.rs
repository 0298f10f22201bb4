//! Every codec through real XML text, and samples of what other implementations send.

mod foreign;
mod round_trips;

use minidom::Element;

use super::Size;

fn xml(text: &str) -> Element {
    text.parse().unwrap()
}

/// What the other side gets. On the way, the size estimate must hold.
fn over_the_wire(element: &Element) -> Element {
    let mut bytes = Vec::new();
    element.write_to(&mut bytes).unwrap();
    assert!(bytes.len() <= Size::of(element).bytes);
    Element::from_reader(bytes.as_slice()).unwrap()
}
