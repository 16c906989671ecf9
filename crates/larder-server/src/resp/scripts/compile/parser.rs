//! The grammar of Lua 5.1. It builds no tree: it checks the source, and finds the operands of `..`.

use super::lexer::{END, Edit, Lexer, NAME, NUMBER, STRING, Token};

/// Lua 5.1's own limit.
const DEEPEST: usize = 200;
const UNARY_PRECEDENCE: u8 = 8;
/// The start of a call that turns a number into text, and leaves other values as they are.
const WRAPPER: &str = " __concat_operand(";

type Parsed<T = ()> = Result<T, String>;

pub fn parse(source: &[u8]) -> Parsed<Vec<Edit>> {
    let mut lexer = Lexer::new(source);
    let token = lexer.next()?;
    let mut parser = Parser { lexer, token, ahead: None, last_end: 0, depth: 0 };
    parser.block()?;
    parser.expect(END)?;
    Ok(parser.lexer.edits)
}

/// How tightly an operator binds to its left and to its right.
fn precedence(operator: &str) -> Option<(u8, u8)> {
    Some(match operator {
        "or" => (1, 1),
        "and" => (2, 2),
        "<" | ">" | "<=" | ">=" | "~=" | "==" => (3, 3),
        ".." => (5, 4),
        "+" | "-" => (6, 6),
        "*" | "/" | "%" => (7, 7),
        "^" => (10, 9),
        _ => return None,
    })
}

#[derive(Clone, Copy, PartialEq)]
enum Expression {
    Variable,
    Call,
    /// A literal or a concatenation, which needs no wrapper.
    Text,
    Other,
}

struct Parser<'a> {
    lexer: Lexer<'a>,
    token: Token,
    ahead: Option<Token>,
    /// Where the token before `token` ends.
    last_end: usize,
    depth: usize,
}

impl Parser<'_> {
    fn advance(&mut self) -> Parsed<Token> {
        let next = self.ahead.take().map_or_else(|| self.lexer.next(), Ok)?;
        self.last_end = self.token.end;
        Ok(std::mem::replace(&mut self.token, next))
    }

    fn peek(&mut self) -> Parsed<&'static str> {
        let next = self.ahead.map_or_else(|| self.lexer.next(), Ok)?;
        Ok(self.ahead.insert(next).kind)
    }

    fn accept(&mut self, kind: &str) -> Parsed<bool> {
        if self.token.kind == kind { self.advance().map(|_| true) } else { Ok(false) }
    }

    fn fail<T>(&self, what: &str) -> Parsed<T> {
        Err(self.lexer.error(what, self.token))
    }

    fn expect(&mut self, kind: &str) -> Parsed {
        if self.accept(kind)? { Ok(()) } else { self.fail(&format!("'{kind}' expected")) }
    }

    fn close(&mut self, kind: &str, opening: Token) -> Parsed {
        if self.accept(kind)? {
            return Ok(());
        }
        match self.lexer.line_at(opening.start) {
            line if line == self.lexer.line_at(self.token.end) => self.expect(kind),
            line => self
                .fail(&format!("'{kind}' expected (to close '{}' at line {line})", opening.kind)),
        }
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        if self.depth == DEEPEST {
            let line = self.lexer.line_at(self.token.end);
            return Err(format!("{line}: chunk has too many syntax levels"));
        }
        self.depth += 1;
        let parsed = parse(self);
        self.depth -= 1;
        parsed
    }

    fn list(&mut self, item: impl Fn(&mut Self) -> Parsed) -> Parsed {
        item(self)?;
        while self.accept(",")? {
            item(self)?;
        }
        Ok(())
    }

    fn name(&mut self) -> Parsed {
        self.expect(NAME)
    }

    fn ends_block(&self) -> bool {
        matches!(self.token.kind, "else" | "elseif" | "end" | "until" | END)
    }

    fn block(&mut self) -> Parsed {
        self.nested(|parser| {
            let mut was_last = false;
            while !was_last && !parser.ends_block() {
                was_last = matches!(parser.token.kind, "return" | "break");
                parser.statement()?;
                parser.accept(";")?;
            }
            Ok(())
        })
    }

    fn statement(&mut self) -> Parsed {
        let opening = self.token;
        let parse: fn(&mut Self, Token) -> Parsed = match opening.kind {
            "if" => Self::conditional,
            "for" => Self::for_loop,
            "local" => Self::local,
            "function" => Self::named_function,
            "do" => Self::block_to_end,
            "while" => |parser, opening| {
                parser.expression()?;
                parser.expect("do")?;
                parser.block_to_end(opening)
            },
            "repeat" => |parser, opening| {
                parser.block()?;
                parser.close("until", opening)?;
                parser.expression()
            },
            "return" => |parser, _| {
                let is_bare = parser.ends_block() || parser.token.kind == ";";
                if is_bare { Ok(()) } else { parser.list(Self::expression) }
            },
            "break" => |_, _| Ok(()),
            _ => return self.call_or_assignment(),
        };
        self.advance()?;
        parse(self, opening)
    }

    fn block_to_end(&mut self, opening: Token) -> Parsed {
        self.block()?;
        self.close("end", opening)
    }

    fn conditional(&mut self, opening: Token) -> Parsed {
        loop {
            self.expression()?;
            self.expect("then")?;
            self.block()?;
            if self.accept("else")? {
                return self.block_to_end(opening);
            } else if !self.accept("elseif")? {
                return self.close("end", opening);
            }
        }
    }

    fn for_loop(&mut self, opening: Token) -> Parsed {
        self.name()?;
        if self.accept(",")? {
            self.list(Self::name)?;
            self.expect("in")?;
        } else if !self.accept("=")? && !self.accept("in")? {
            return self.fail("'=' or 'in' expected");
        }
        self.list(Self::expression)?;
        self.expect("do")?;
        self.block_to_end(opening)
    }

    fn local(&mut self, _: Token) -> Parsed {
        let opening = self.token;
        if self.accept("function")? {
            self.name()?;
            return self.function_body(opening);
        }
        self.list(Self::name)?;
        if self.accept("=")? { self.list(Self::expression) } else { Ok(()) }
    }

    fn named_function(&mut self, opening: Token) -> Parsed {
        self.name()?;
        while self.accept(".")? {
            self.name()?;
        }
        if self.accept(":")? {
            self.name()?;
        }
        self.function_body(opening)
    }

    fn function_body(&mut self, opening: Token) -> Parsed {
        self.expect("(")?;
        if self.token.kind != ")" {
            self.list(|parser| {
                let is_parameter = parser.accept(NAME)? || parser.accept("...")?;
                if is_parameter { Ok(()) } else { parser.fail("<name> or '...' expected") }
            })?;
        }
        self.expect(")")?;
        self.block_to_end(opening)
    }

    fn call_or_assignment(&mut self) -> Parsed {
        let mut target = self.suffixed()?;
        if target == Expression::Call {
            return Ok(());
        }
        while target == Expression::Variable && self.accept(",")? {
            target = self.suffixed()?;
        }
        if target != Expression::Variable {
            return self.fail("syntax error");
        }
        self.expect("=")?;
        self.list(Self::expression)
    }

    fn expression(&mut self) -> Parsed {
        self.operation(0).map(drop)
    }

    /// An expression whose operators all bind more tightly than `floor`.
    fn operation(&mut self, floor: u8) -> Parsed<Expression> {
        self.nested(|parser| {
            let start = parser.token.start;
            let mut left = parser.operand()?;
            while let Some((_, to_right)) =
                precedence(parser.token.kind).filter(|&(to_left, _)| to_left > floor)
            {
                let (left_end, operator) = (parser.last_end, parser.advance()?.kind);
                let (right_start, right) = (parser.token.start, parser.operation(to_right)?);
                if operator == ".." {
                    parser.wrap(left, start, left_end);
                    parser.wrap(right, right_start, parser.last_end);
                }
                left = if operator == ".." { Expression::Text } else { Expression::Other };
            }
            Ok(left)
        })
    }

    fn wrap(&mut self, operand: Expression, start: usize, end: usize) {
        if operand != Expression::Text {
            self.lexer.edits.extend([(start..start, WRAPPER), (end..end, ")")]);
        }
    }

    fn operand(&mut self) -> Parsed<Expression> {
        match self.token.kind {
            STRING => return self.advance().map(|_| Expression::Text),
            NUMBER | "nil" | "true" | "false" | "..." => self.advance().map(drop),
            "not" | "-" | "#" => {
                self.advance().and_then(|_| self.operation(UNARY_PRECEDENCE)).map(drop)
            }
            "{" => self.table(),
            "function" => self.advance().and_then(|opening| self.function_body(opening)),
            _ => return self.suffixed(),
        }?;
        Ok(Expression::Other)
    }

    /// A name or an expression in brackets, and then any indexes and calls.
    fn suffixed(&mut self) -> Parsed<Expression> {
        let opening = self.token;
        let mut expression = if self.accept(NAME)? {
            Expression::Variable
        } else if self.accept("(")? {
            self.expression()?;
            self.close(")", opening)?;
            Expression::Other
        } else {
            return self.fail("unexpected symbol");
        };
        loop {
            expression = if self.accept(".")? {
                self.name().map(|()| Expression::Variable)
            } else if self.accept("[")? {
                self.expression()?;
                self.expect("]").map(|()| Expression::Variable)
            } else if self.accept(":")? {
                self.name()?;
                self.arguments()
            } else if matches!(self.token.kind, "(" | "{" | STRING) {
                self.arguments()
            } else {
                return Ok(expression);
            }?;
        }
    }

    fn arguments(&mut self) -> Parsed<Expression> {
        let opening = self.token;
        if opening.kind == "{" {
            self.table()?;
        } else if self.accept("(")? {
            if self.token.kind != ")" {
                self.list(Self::expression)?;
            }
            self.close(")", opening)?;
        } else if !self.accept(STRING)? {
            return self.fail("function arguments expected");
        }
        Ok(Expression::Call)
    }

    fn table(&mut self) -> Parsed {
        let opening = self.advance()?;
        while self.token.kind != "}" {
            if self.accept("[")? {
                self.expression()?;
                self.expect("]")?;
                self.expect("=")?;
            } else if self.token.kind == NAME && self.peek()? == "=" {
                self.name()?;
                self.expect("=")?;
            }
            self.expression()?;
            if !self.accept(",")? && !self.accept(";")? {
                break;
            }
        }
        self.close("}", opening)
    }
}
