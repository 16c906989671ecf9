-- Raising and catching errors.

local shared = ...
local globals, null, stop_for_memory = shared.globals, shared.null, shared.stop_for_memory

-- The line that the script has reached, however deep in this library it is.
local function script_line()
    for level = 2, math.huge do
        local source, line = debug.info(level, "sl")
        if source == "user_script" then
            return line
        elseif not source then
            return nil
        end
    end
end

local function located(message)
    local line = script_line()
    return if line then `user_script:{line}: {message}` else message
end

-- Every error that a script catches passes through here. A lack of memory ends the run, and so does
-- an error from Rust, which arrives as userdata and has no other cause.
local function checked(failure)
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

local function results(succeeded, ...)
    if succeeded then
        return true, ...
    end
    return false, checked((...))
end

-- Redis's pcall gives the text of a command's error, where xpcall gives the table.
local function as_text(failure)
    local text = type(failure) == "table" and rawget(failure, "err")
    return if type(text) == "string" then text else checked(failure)
end

function globals.pcall(body, ...)
    if type(body) ~= "function" then
        return results(pcall(body, ...))
    end
    return results(xpcall(body, as_text, ...))
end

function globals.xpcall(body, handler)
    return results(xpcall(body, function(failure)
        return handler(checked(failure))
    end))
end

local function resume(thread, ...)
    return results(coroutine.resume(thread, ...))
end

local function unwrapped(succeeded, ...)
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
    wrap = function(body)
        local thread = coroutine.create(body)
        return function(...)
            return unwrapped(resume(thread, ...))
        end
    end,
}

shared.script_line, shared.checked = script_line, checked

function shared.raise(message)
    error(located(message), 0)
end

function shared.bad_argument(position, name, why)
    shared.raise(`bad argument #{position} to '{name}' ({why})`)
end

function shared.number_argument(value, position, name)
    return tonumber(value)
        or shared.bad_argument(position, name, `number expected, got {type(value)}`)
end
