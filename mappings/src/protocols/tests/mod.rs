//! Each profile against messages as its devices send them.

mod esphome;
mod homeassistant;
mod homie;
mod lorawan;
mod odd_input;
mod rig;
mod rtl_433;
mod senml;
mod shelly;
mod sparkplug;
mod tasmota;
mod templates;
mod zigbee2mqtt;
