-- Raising and catching errors.

local shared = ...
local globals, null, stop_for_memory = shared.globals, shared.null, shared.stop_for_memory

-- The line that the script has reached, however deep in this library it is.
local function script_line(): number?
    for level = 2, math.huge do
        local source, line = debug.info(level, "sl")
        if source == "user_script" then
            return line
        elseif not source then
            return nil
        end
    end
end

local function located(message: string): string
    local line = script_line()
    return if line then `user_script:{line}: {message}` else message
end

-- Every error that a script catches passes through here. A lack of memory ends the run, and so does
-- an error from Rust, which arrives as userdata and has no other cause.
local function checked(failure: any): any
    if failure == "not enough memory" or type(failure) == "userdata" and failure ~= null then
        stop_for_memory()
    elseif type(failure) == "string" then
        local _, prefix = string.find(failure, "^library:%d+: ")
        if prefix then
            return located(string.sub(failure, prefix + 1))
        end
    end
    return failure
end

local function results(succeeded: boolean, ...: any): (boolean, ...any)
    if succeeded then
        return true, ...
    end
    return false, checked((...))
end

-- Redis's pcall gives the text of a command's error, where xpcall gives the table.
local function as_text(failure: any): any
    local text = type(failure) == "table" and rawget(failure, "err")
    return if type(text) == "string" then text else checked(failure)
end

function globals.pcall(body: any, ...: any): (boolean, ...any)
    if type(body) ~= "function" then
        return results(pcall(body, ...))
    end
    return results(xpcall(body, as_text, ...))
end

function globals.xpcall(body: any, handler: any): (boolean, ...any)
    return results(xpcall(body, function(failure: any): ...any
        return handler(checked(failure))
    end))
end

local function resume(thread: any, ...: any): (boolean, ...any)
    return results(coroutine.resume(thread, ...))
end

local function unwrapped(succeeded: boolean, ...: any): ...any
    if not succeeded then
        error((...), 0)
    end
    return ...
end

globals.coroutine = {
    create = coroutine.create,
    running = coroutine.running,
    status = coroutine.status,
    yield = coroutine.yield,
    resume = resume,
    wrap = function(body: any): (...any) -> ...any
        local thread = coroutine.create(body)
        return function(...: any): ...any
            return unwrapped(resume(thread, ...))
        end
    end,
}

shared.script_line, shared.checked = script_line, checked

function shared.raise(message: string): never
    error(located(message), 0)
end

function shared.bad_argument(position: number, name: string, why: string): never
    shared.raise(`bad argument #{position} to '{name}' ({why})`)
end

function shared.number_argument(value: any, position: number, name: string): number
    return tonumber(value)
        or shared.bad_argument(position, name, `number expected, got {type(value)}`)
end
