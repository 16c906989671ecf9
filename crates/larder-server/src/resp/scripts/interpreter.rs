//! Each thread's Lua state, with the scripts that it has loaded. A script can change nothing that
//! outlives its run, so one state serves them all.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::{Arc, LazyLock};

use mlua::chunk::{ChunkMode, Compiler};
use mlua::{Function, Lua, LuaString, MultiValue, Table, Value, VmState};

use super::compile;
use super::convert::Fields;
use super::dispatch::Scratch;
use super::watchdog::{Stop, Watchdog};
use crate::resp::commands::info::REDIS_VERSION;
use crate::resp::table;
use crate::service::Service;
use crate::service::scripts::{Script, Sha};
use crate::text;

/// A state that is larger after a run is dropped, with its garbage and the scripts it had loaded.
const LARGEST_IDLE_HEAP: usize = 4 << 20;
/// What one run may log.
const MOST_LINES: usize = 100;
const LONGEST_LINE: usize = 1024;

/// Each is given the same table, and may use what the earlier ones put there.
const LIBRARY: [&str; 8] = [
    include_str!("library/errors.lua"),
    include_str!("library/standard.lua"),
    include_str!("library/redis.lua"),
    include_str!("library/cjson.lua"),
    include_str!("library/cmsgpack.lua"),
    include_str!("library/bit.lua"),
    include_str!("library/struct.lua"),
    include_str!("library/sandbox.lua"),
];

static LIBRARY_BYTECODE: LazyLock<Result<Vec<Vec<u8>>, String>> = LazyLock::new(|| {
    let compiler = Compiler::new().set_optimization_level(2);
    LIBRARY.iter().map(|source| compiler.compile(source).map_err(|why| why.to_string())).collect()
});

/// Runs a command for a script: given whether it uses RESP3, and the words.
type Dispatch<'a> = dyn FnMut(&Lua, bool, &MultiValue) -> mlua::Result<(Value, bool)> + 'a;

// To make a Lua function of it for each run would take a fifth of a short script's time.
scoped_tls_hkt::scoped_thread_local!(pub static mut DISPATCH: for<'a> &'a mut Dispatch<'a>);

thread_local! {
    static IDLE: Cell<Option<Box<Interpreter>>> = const { Cell::new(None) };
}

/// The `Rc` keeps threads from contending for the `Arc`'s count at every call.
pub type LocalScript = Rc<Arc<Script>>;

/// The stored script of that name.
pub fn find(service: &Service, sha: Sha) -> Option<LocalScript> {
    let idle = IDLE.take();
    let known = idle.as_ref().and_then(|idle| idle.loaded.get(&sha));
    let known = known.map(|(script, _)| Rc::clone(script)).filter(|script| script.is_stored());
    IDLE.set(idle);
    known.or_else(|| service.scripts.get(sha).map(Rc::new))
}

/// Lends out this thread's interpreter.
pub fn with<R>(
    service: &Service,
    work: impl FnOnce(&mut Interpreter) -> mlua::Result<R>,
) -> mlua::Result<R> {
    let mut interpreter =
        IDLE.take().map_or_else(|| Interpreter::new(service).map(Box::new), Ok)?;
    let result = work(&mut interpreter)?;
    if interpreter.lua.used_memory() <= LARGEST_IDLE_HEAP {
        IDLE.set(Some(interpreter));
    }
    Ok(result)
}

pub struct Interpreter {
    pub lua: Lua,
    pub watchdog: Rc<Watchdog>,
    /// `run` in `library/sandbox.lua`.
    pub entry: Function,
    pub fields: Fields,
    pub scratch: Scratch,
    /// The lines of `redis.log` and their levels, held until it is known that the run is the last.
    pub log: Rc<RefCell<Vec<(u8, String)>>>,
    globals: Table,
    loaded: HashMap<Sha, (LocalScript, Function), foldhash::fast::RandomState>,
}

impl Interpreter {
    fn new(service: &Service) -> mlua::Result<Self> {
        let (lua, watchdog, log) = (Lua::new(), Rc::new(Watchdog::new(service)), Rc::default());
        let globals = lua.create_table()?;
        let shared = natives(&lua, &globals, &watchdog, &log, service)?;
        // These globals are the library's alone. This lets Luau inline its calls of builtins.
        lua.globals().set_safeenv(true);
        for bytecode in LIBRARY_BYTECODE.as_ref().map_err(mlua::Error::runtime)? {
            let chunk = lua.load(bytecode).set_mode(ChunkMode::Binary);
            chunk.set_name("=library").call::<()>(&shared)?;
        }
        let checker = Rc::clone(&watchdog);
        lua.set_interrupt(move |lua| checker.check(lua).map(|()| VmState::Continue));
        Ok(Self {
            entry: shared.get("run")?,
            fields: Fields::new(&lua)?,
            scratch: Scratch::new(&service.budget),
            loaded: HashMap::default(),
            lua,
            watchdog,
            log,
            globals,
        })
    }

    pub fn function(&mut self, script: &LocalScript) -> mlua::Result<Function> {
        if let Some((known, function)) = self.loaded.get(&script.sha)
            && Arc::ptr_eq(known, script)
        {
            return Ok(function.clone());
        }
        // The limit is still that of the last run.
        self.lua.set_memory_limit(0)?;
        let function = load(&self.lua, &self.globals, &script.bytecode, "=user_script")?;
        if self.loaded.len() == self.loaded.capacity() {
            self.loaded.retain(|_, (script, _)| script.is_stored());
            self.loaded.reserve(self.loaded.len());
        }
        self.loaded.insert(script.sha, (Rc::clone(script), function.clone()));
        Ok(function)
    }
}

/// `bytecode` must be the compiler's own: Luau does not verify it.
fn load(lua: &Lua, globals: &Table, bytecode: &[u8], name: &str) -> mlua::Result<Function> {
    let chunk = lua.load(bytecode).set_mode(ChunkMode::Binary).set_name(name);
    chunk.set_environment(globals.clone()).into_function()
}

/// What the library needs from Rust. It checks their arguments, and never hands them to a script.
fn natives(
    lua: &Lua,
    globals: &Table,
    watchdog: &Rc<Watchdog>,
    log: &Rc<RefCell<Vec<(u8, String)>>>,
    service: &Service,
) -> mlua::Result<Table> {
    let natives = lua.create_table()?;
    natives.set("globals", globals)?;
    natives.set("null", Value::NULL)?;
    natives.set("version", REDIS_VERSION)?;

    let dispatch = |lua: &Lua, (is_resp3, words): (bool, MultiValue)| {
        DISPATCH.with(|dispatch| dispatch(lua, is_resp3, &words))
    };
    natives.set("dispatch", lua.create_function(dispatch)?)?;

    let is_command = |_: &Lua, name: LuaString| Ok(table::named(&name.as_bytes()).is_some());
    natives.set("is_command", lua.create_function(is_command)?)?;

    let sha1 = |_: &Lua, text: LuaString| Ok(Sha::of(&text.as_bytes()).to_string());
    natives.set("sha1", lua.create_function(sha1)?)?;

    let search = |_: &Lua, (text, wanted, from): (LuaString, LuaString, usize)| {
        let text = text.as_bytes();
        Ok(text.get(from..).and_then(|rest| memchr::memmem::find(rest, &wanted.as_bytes())))
    };
    natives.set("search", lua.create_function(search)?)?;

    let watchdog = Rc::clone(watchdog);
    let stop = move |_: &Lua, ()| Err::<(), _>(watchdog.stop(Stop::Memory));
    natives.set("stop_for_memory", lua.create_function(stop)?)?;

    let log = Rc::clone(log);
    let record = move |_: &Lua, (level, line): (u8, LuaString)| {
        let (mut log, line) = (log.borrow_mut(), line.as_bytes());
        if log.len() < MOST_LINES {
            let line = String::from_utf8_lossy(&line[..line.len().min(LONGEST_LINE)]);
            log.push((level, text::one_line(&line)));
        }
        Ok(())
    };
    natives.set("log", lua.create_function(record)?)?;

    let (globals, budget) = (globals.clone(), Arc::clone(&service.budget));
    let longest = service.scripts.source_limit;
    let compile = move |lua: &Lua, source: LuaString| {
        Ok(match compile::chunk(&budget, longest, &source.as_bytes()) {
            Ok(Ok(bytecode)) => (Some(load(lua, &globals, &bytecode, "=[string]")?), None),
            Ok(Err(why)) => (None, Some(format!("[string]:{why}"))),
            Err(failure) => (None, Some(failure.text.into_owned())),
        })
    };
    natives.set("compile", lua.create_function(compile)?)?;
    Ok(natives)
}
