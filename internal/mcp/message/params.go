package message

import (
	"cmp"
	"errors"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

func (m *Message) addTarget(kind Kind, value rawjson.Value, what string, template bool) error {
	if m.namesSize += len(value); len(m.Targets) == MaxItems || m.namesSize > maxNamesSize {
		return errTooManyItems
	}
	name, err := parseName(value, what)
	if err == nil {
		m.Targets = append(m.Targets, Target{kind, name, template})
	}
	return err
}

func callParamsReader(kind Kind) func(*Message, params) error {
	return func(m *Message, p params) error {
		if err := cmp.Or(p.name.err, p.arguments.err); err != nil {
			return err
		}
		m.arguments = p.arguments.value
		return m.addTarget(kind, p.name.value, "params.name", false)
	}
}

func readURIParams(m *Message, p params) error {
	if p.uri.err != nil {
		return p.uri.err
	}
	return m.addTarget(Resource, p.uri.value, "params.uri", false)
}

// readCompletionParams takes both the name and the URI if both are there, so that it
// does not matter which of them a server goes by.
func readCompletionParams(m *Message, p params) error {
	var ref [3]rawjson.Value
	if err := cmp.Or(p.ref.err, findMembers(p.ref.value, ref[:], "type", "name", "uri")); err != nil {
		return err
	}
	kind, name, uri := ref[0].String(), ref[1], ref[2]
	if !name.Absent() || kind == "ref/prompt" {
		if err := m.addTarget(Prompt, name, "params.ref.name", false); err != nil {
			return err
		}
	}
	if !uri.Absent() || kind != "ref/prompt" {
		return m.addTarget(Resource, uri, "params.ref.uri", true)
	}
	return nil
}

func readListenParams(m *Message, p params) error {
	var wanted [4]rawjson.Value
	err := findMembers(p.notifications.value, wanted[:], "resourceSubscriptions", "taskIds", "resource_subscriptions", "task_ids")
	if err := cmp.Or(p.notifications.err, err); err != nil {
		return err
	}
	if wanted[2] != nil || wanted[3] != nil {
		// A server whose models also take their fields' own names, as Python's can, would read these.
		return errors.New("a key of params.notifications is in snake case")
	}
	uris, tasks := wanted[0], wanted[1]
	if !tasks.Absent() {
		m.NamesTask = rawjson.Array(tasks, alreadyValidated, func(rawjson.Member) error { return errors.ErrUnsupported }) != nil
	}
	if uris.Absent() {
		return nil
	}
	return rawjson.Array(uris, alreadyValidated, func(uri rawjson.Member) error {
		return m.addTarget(Resource, uri.Value, "a resource subscription", false)
	})
}

func readTaskParams(m *Message, p params) error {
	m.taskID, _ = p.taskID.value.Text()
	m.NamesTask = true
	return p.taskID.err
}
