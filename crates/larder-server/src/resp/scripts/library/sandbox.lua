-- Makes everything that a script can reach read-only, and defines how a script is run.

local shared = ...
local globals, current = shared.globals, shared.current
local checked, script_line = shared.checked, shared.script_line

for _, library in globals do
    if type(library) == "table" and library ~= globals then
        table.freeze(library)
    end
end

-- The linter knows only the metatables of tables.
-- selene: allow(incorrect_standard_library_use)
local string_metatable = getmetatable("")
string_metatable.__index = globals.string
table.freeze(string_metatable)

-- KEYS and ARGV are behind the globals, in a table that a script cannot get hold of.
local inputs = setmetatable({}, {
    __index = function(_: any, name: any): ()
        shared.raise(`Script attempted to access nonexistent global variable '{name}'`)
    end,
})
local metatable = { __index = inputs }
table.freeze(setmetatable(globals, metatable))
metatable.__metatable = table.freeze({})

local READ_ONLY = "attempt to modify a readonly table"
local failed_line

local function as_reply(failure: any): { err: string }
    failure, failed_line = checked(failure), script_line()
    if type(failure) == "table" then
        local text = rawget(failure, "err")
        return { err = if type(text) == "string" then text else "ERR unknown error" }
    end
    local text = globals.tostring(failure)
    if string.sub(text, -#READ_ONLY) == READ_ONLY then
        -- Redis has a capital there.
        text = string.sub(text, 1, -#READ_ONLY - 1) .. "A" .. string.sub(READ_ONLY, 2)
    end
    return { err = "ERR " .. text }
end

-- Returns the reply, whether the script chose RESP3, and the line at which it failed if it did.
function shared.run(
    script: () -> any,
    keys: { string },
    arguments: { string }
): (any, boolean, number?)
    current.is_resp3 = false
    -- To assign nil to a field that is not there would add it, and rehash the table.
    if current.seed or current.json then
        current.seed, current.json = nil, nil
    end
    inputs.KEYS, inputs.ARGV, failed_line = keys, arguments, nil
    local succeeded, reply = xpcall(script, as_reply)
    inputs.KEYS, inputs.ARGV = false, false
    if not succeeded and type(reply) ~= "table" then
        -- The handler failed too.
        reply = { err = `ERR {checked(reply)}` }
    end
    return reply, current.is_resp3, failed_line
end
