-- The `cmsgpack` table, for MessagePack.

local shared = ...
local raise, pack = shared.raise, string.pack

local cmsgpack = {}
shared.globals.cmsgpack = cmsgpack

-- A deeper table is packed as nil, which is also what ends a cycle.
local DEEPEST = 16

local function packed_number(number: number): string?
    if number % 1 ~= 0 or number >= 2 ^ 63 or number < -2 ^ 63 then
        local is_exact = string.unpack(">f", pack(">f", number)) == number
        return if is_exact then pack(">Bf", 0xca, number) else pack(">Bd", 0xcb, number)
    elseif number >= -32 and number < 128 then
        return pack("b", number)
    end
    for power = 0, 3 do
        local size = 2 ^ power
        if number >= 0 and number < 256 ^ size then
            return pack(`>BI{size}`, 0xcc + power, number)
        elseif number < 0 and number >= -256 ^ size / 2 then
            return pack(`>Bi{size}`, 0xd0 + power, number)
        end
    end
end

-- A short length shares a byte with `short_tag`. The tag for 32 bits follows the one for 16.
local function header(
    length: number,
    short_tag: number,
    short_limit: number,
    tag_16: number
): string
    if length < short_limit then
        return string.char(short_tag + length)
    elseif length < 2 ^ 16 then
        return pack(">BI2", tag_16, length)
    end
    return pack(">BI4", tag_16 + 1, length)
end

local function write(parts: { string }, value: any, depth: number): ()
    local kind = type(value)
    if kind == "string" then
        local head = if #value >= 32 and #value < 256
            then pack("BB", 0xd9, #value)
            else header(#value, 0xa0, 32, 0xda)
        table.insert(parts, head)
        table.insert(parts, value)
    elseif kind == "number" then
        table.insert(parts, packed_number(value))
    elseif kind == "boolean" then
        table.insert(parts, string.char(if value then 0xc3 else 0xc2))
    elseif kind ~= "table" or depth == DEEPEST then
        table.insert(parts, string.char(0xc0))
    else
        local count, last = 0, 0
        for key in next, value do
            local is_index = type(key) == "number" and key >= 1 and key % 1 == 0
            count, last = count + 1, math.max(last, if is_index then key else math.huge)
        end
        if last == count then
            table.insert(parts, header(count, 0x90, 16, 0xdc))
            for at = 1, count do
                write(parts, value[at], depth + 1)
            end
        else
            table.insert(parts, header(count, 0x80, 16, 0xde))
            for key, item in next, value do
                write(parts, key, depth + 1)
                write(parts, item, depth + 1)
            end
        end
    end
end

function cmsgpack.pack(...: any): string
    local values, parts = table.pack(...), {}
    if values.n == 0 then
        shared.bad_argument(0, "pack", "MessagePack pack needs input.")
    end
    for at = 1, values.n do
        write(parts, values[at], 0)
    end
    return table.concat(parts)
end

-- For each tag that is followed by a number: its format, and what it is the length of, if anything.
local TAGS = {
    [0xca] = { ">f" },
    [0xcb] = { ">d" },
    [0xd9] = { "B", "string" },
    [0xda] = { ">I2", "string" },
    [0xdb] = { ">I4", "string" },
    [0xdc] = { ">I2", "array" },
    [0xdd] = { ">I4", "array" },
    [0xde] = { ">I2", "map" },
    [0xdf] = { ">I4", "map" },
}
for power = 0, 3 do
    TAGS[0xcc + power], TAGS[0xd0 + power] = { `>I{2 ^ power}` }, { `>i{2 ^ power}` }
end

local function need(bytes: string, at: number, count: number): ()
    if at + count - 1 > #bytes then
        raise("Missing bytes in input.")
    end
end

-- Returns a value, and where the next starts.
local function read(bytes: string, at: number): (any, number)
    need(bytes, at, 1)
    local tag, number, kind = string.byte(bytes, at), nil, nil
    at += 1
    if tag < 0x80 or tag >= 0xe0 then
        number = if tag < 0x80 then tag else tag - 256
    elseif tag < 0xa0 then
        number, kind = tag % 16, if tag < 0x90 then "map" else "array"
    elseif tag < 0xc0 then
        number, kind = tag % 32, "string"
    elseif tag == 0xc0 then
        return nil, at
    elseif tag == 0xc2 or tag == 0xc3 then
        return tag == 0xc3, at
    else
        local layout = TAGS[tag] or raise("Bad data format in input.")
        need(bytes, at, string.packsize(layout[1]))
        kind, number, at = layout[2], string.unpack(layout[1], bytes, at)
    end
    if not kind then
        return number, at
    elseif kind == "string" then
        need(bytes, at, number)
        return string.sub(bytes, at, at + number - 1), at + number
    end
    local result = {}
    for index = 1, number do
        local key = index
        if kind == "map" then
            key, at = read(bytes, at)
        end
        result[key], at = read(bytes, at)
    end
    return result, at
end

-- Returns the offset of the next value, or -1 if there is none, and then up to `limit` values.
local function read_some(name: string, bytes: any, limit: any, offset: any): (number, ...any)
    bytes = shared.string_argument(bytes, 1, name)
    limit = math.floor(shared.number_argument(limit, 2, name))
    offset = math.floor(shared.number_argument(offset or 0, 3, name))
    if offset < 0 or limit < 0 then
        raise(`Invalid request to unpack with offset of {offset} and limit of {limit}.`)
    elseif offset > #bytes then
        raise(`Start offset {offset} greater than input length {#bytes}.`)
    end
    local values, count, at = {}, 0, offset + 1
    while at <= #bytes and count < limit do
        count += 1
        values[count], at = read(bytes, at)
    end
    return if at > #bytes then -1 else at - 1, unpack(values, 1, count)
end

function cmsgpack.unpack(bytes: any): ...any
    return select(2, read_some("unpack", bytes, math.huge))
end

function cmsgpack.unpack_one(bytes: any, offset: any): (number, ...any)
    return read_some("unpack_one", bytes, 1, offset)
end

function cmsgpack.unpack_limit(bytes: any, limit: any, offset: any): (number, ...any)
    return read_some("unpack_limit", bytes, limit, offset)
end
