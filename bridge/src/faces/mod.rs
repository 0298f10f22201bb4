//! The ways in which others see and control the hub's devices.

pub mod export;
pub mod rest;
<<<<<<< Updated upstream
pub mod xmpp;
=======
mod spreadsheet;
>>>>>>> Stashed changes
