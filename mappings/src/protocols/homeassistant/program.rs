//! Compiles a device's template with Jinja's own compiler, and adds the steps that charge [`fuel`].

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use minijinja::machinery::{self, CodeGenerator, Instruction, Instructions, Token};
use minijinja::{AutoEscape, Environment, Error, ErrorKind, Value};

use super::fuel;

const MAX_SOURCE_BYTES: usize = 4096;
/// The most names, operators and brackets in one tag. The compiler recurses for each of a chain.
const MAX_TAG_TOKENS: usize = 256;
const NAME: &str = "template";

self_cell::self_cell! {
    pub(super) struct Program {
        owner: String,
        #[covariant]
        dependent: Instructions,
    }
}

impl Program {
    pub fn compile(source: &str) -> Result<Self, Error> {
        Self::try_new(prepare(source)?, |source| {
            let mut generator = CodeGenerator::new(NAME, source);
            generator.compile_stmt(&machinery::parse(source, NAME, Default::default())?);
            Ok(metered(&generator.finish().0))
        })
    }

    /// About the memory that it takes.
    pub fn bytes(&self) -> usize {
        let steps = steps(self.borrow_dependent()).count();
        self.borrow_owner().len() + steps * size_of::<Instruction>()
    }

    pub fn render(&self, environment: &Environment, variables: Value) -> Result<String, Error> {
        // Jinja panics on a few odd templates, and one render shares nothing with the next.
        catch_unwind(AssertUnwindSafe(|| {
            let mut text = String::new();
            machinery::eval(
                environment,
                self.borrow_dependent(),
                variables,
                &BTreeMap::new(),
                &mut machinery::make_string_output(&mut text),
                AutoEscape::None,
            )?;
            Ok(text)
        }))
        .unwrap_or_else(|_| Err(refusal("Jinja cannot run it".to_owned())))
    }
}

fn refusal(detail: String) -> Error {
    Error::new(ErrorKind::InvalidOperation, detail)
}

/// Makes the source cheap to compile. The compiler works out constants, with no fuel, and `*` is
/// the one operator that makes them large: `[1] * 100000000 ~ ''`. So each product gets a further
/// factor of 1 that is no constant, and is left for the render.
fn prepare(source: &str) -> Result<String, Error> {
    if source.len() > MAX_SOURCE_BYTES {
        return Err(refusal(format!(
            "it is longer than {MAX_SOURCE_BYTES} bytes"
        )));
    }
    let (mut prepared, mut copied, mut in_tag) = (String::new(), 0, 0);
    for token in machinery::tokenize(source, false, Default::default()) {
        let (token, span) = token?;
        match token {
            Token::VariableEnd | Token::BlockEnd => in_tag = 0,
            Token::Str(_) | Token::String(_) | Token::Int(_) | Token::Float(_) => {}
            Token::Comma | Token::Colon => {}
            _ => in_tag += 1,
        }
        if in_tag > MAX_TAG_TOKENS {
            return Err(refusal(format!(
                "a tag has more than {MAX_TAG_TOKENS} names, operators and brackets"
            )));
        }
        if matches!(token, Token::Mul) {
            let end = span.end_offset as usize;
            prepared.extend([&source[copied..end], "(1 if 1)*"]);
            copied = end;
        }
    }
    Ok(prepared + &source[copied..])
}

fn steps<'a, 's>(program: &'a Instructions<'s>) -> impl Iterator<Item = &'a Instruction<'s>> {
    (0..).map_while(|place| program.get(place))
}

/// The same program, with a toll before each filter and method, and each new value weighed.
fn metered<'s>(plain: &Instructions<'s>) -> Instructions<'s> {
    use Instruction::*;
    /// Has the filter looked up by its name.
    const NO_SLOT: u8 = u8::MAX;
    let filter = |name| ApplyFilter(name, Some(1), NO_SLOT);
    let toll = |operands: Option<u16>| {
        let list = BuildList(operands.map(usize::from));
        [list, filter(fuel::TOLL), UnpackLists(1)]
    };

    let plain_steps = Vec::from_iter(steps(plain));
    let mut metered = Vec::new();
    let mut new_places = Vec::new();
    for (place, &step) in plain_steps.iter().enumerate() {
        new_places.push(metered.len() as u32);
        match *step {
            ApplyFilter(name, operands, slot) => {
                metered.extend(toll(operands));
                metered.push(ApplyFilter(name, None, slot));
            }
            CallMethod(name, operands) => {
                metered.extend(toll(operands));
                metered.push(CallMethod(name, None));
            }
            _ => metered.push(step.clone()),
        }
        let is_weighed = match step {
            // To take one member, as in `value_json.power`, costs the same however large the rest is.
            Lookup(_) | GetAttr(_) | GetItem => match plain_steps[place + 1..] {
                [GetAttr(_), ..] => false,
                [LoadConst(key), GetItem, ..] => key.as_str().is_none(),
                _ => true,
            },
            Add | Mul | Slice => true,
            ApplyFilter(..) | CallMethod(..) | CallFunction(..) | CallObject(_) => true,
            // The others give a number, a flag, text that Jinja charges for, a constant of the
            // source, or a list of what has just been weighed.
            _ => false,
        };
        metered.extend(is_weighed.then(|| filter(fuel::WEIGH)));
    }
    new_places.push(metered.len() as u32);

    let mut program = Instructions::new(NAME, plain.source());
    for mut step in metered {
        if let Jump(target)
        | JumpIfFalse(target)
        | JumpIfFalseOrPop(target)
        | JumpIfTrueOrPop(target)
        | Iterate(target)
        | BuildMacro(_, target, _) = &mut step
        {
            *target = new_places[*target as usize];
        }
        program.add(step);
    }
    program
}
