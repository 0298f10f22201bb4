//! How far a backup or a restore has come.

use std::io::{self, IsTerminal, Read, Write};

use bytesize::ByteSize;

/// Shows on standard error how much has passed through: in place on a terminal, else a line a tenth.
pub struct Progress<T> {
    inner: T,
    action: &'static str,
    total: Option<u64>,
    done: u64,
    next_report: u64,
    terminal: bool,
}

impl<T> Progress<T> {
    pub fn new(action: &'static str, total: Option<u64>, inner: T) -> Self {
        Self {
            inner,
            action,
            total,
            done: 0,
            next_report: 0,
            terminal: io::stderr().is_terminal(),
        }
    }

    fn advance(&mut self, bytes: usize) -> usize {
        self.done += bytes as u64;
        if self.done >= self.next_report {
            let reports = if self.terminal { 100 } else { 10 };
            self.next_report = self.done + (self.total.unwrap_or(1 << 30) / reports).max(1 << 20);
            self.report();
        }
        bytes
    }

    fn report(&self) {
        let (start, end) = if self.terminal {
            ("\r\x1b[K", "")
        } else {
            ("", "\n")
        };
        let share = self.total.map(|total| {
            format!(
                " of {} ({}%)",
                ByteSize(total),
                (self.done * 100 / total.max(1)).min(100)
            )
        });
        let done = ByteSize(self.done.min(self.total.unwrap_or(u64::MAX)));
        eprint!(
            "{start}{}: {done}{}{end}",
            self.action,
            share.unwrap_or_default()
        );
    }
}

impl<T> Drop for Progress<T> {
    fn drop(&mut self) {
        self.report();
        if self.terminal {
            eprintln!();
        }
    }
}

impl<T: Write> Write for Progress<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.inner.write(bytes).map(|written| self.advance(written))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

impl<T: Read> Read for Progress<T> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.inner.read(bytes).map(|read| self.advance(read))
    }
}
