package loginclient

import (
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/html"
)

const formContentType = "application/x-www-form-urlencoded"

// Form is a form of a page.
type Form struct {
	Action  *url.URL
	Values  url.Values // its inputs, hidden or not
	Buttons url.Values // its named buttons
}

// Offers reports whether the form has this button.
func (f *Form) Offers(name, value string) bool { return slices.Contains(f.Buttons[name], value) }

// Form returns a new copy of the page's first form, or nil.
func (p *Page) Form() *Form {
	forms := p.elements("form")
	if len(forms) == 0 {
		return nil
	}
	action, err := p.URL.Parse(attribute(forms[0], "action"))
	if err != nil {
		return nil
	}
	form := &Form{action, url.Values{}, url.Values{}}
	for field := range forms[0].Descendants() {
		switch name := attribute(field, "name"); {
		case name == "":
		case field.Data == "button" || attribute(field, "type") == "submit":
			form.Buttons.Add(name, attribute(field, "value"))
		case field.Data == "input":
			form.Values.Add(name, attribute(field, "value"))
		}
	}
	return form
}

// Links returns where the page's links lead.
func (p *Page) Links() []*url.URL {
	var links []*url.URL
	for _, node := range p.elements("a") {
		if link, err := p.URL.Parse(attribute(node, "href")); err == nil {
			links = append(links, link)
		}
	}
	return links
}

// Text returns what a reader sees in the page's body, with single spaces.
func (p *Page) Text() string {
	var text strings.Builder
	for _, body := range p.elements("body") {
		for node := range body.Descendants() {
			if node.Type == html.TextNode && node.Parent.Data != "style" {
				text.WriteString(node.Data)
			}
		}
	}
	return strings.Join(strings.Fields(text.String()), " ")
}

func (p *Page) elements(tag string) []*html.Node {
	root, err := html.Parse(strings.NewReader(p.Body))
	if err != nil {
		return nil
	}
	var found []*html.Node
	for node := range root.Descendants() {
		if node.Type == html.ElementNode && node.Data == tag {
			found = append(found, node)
		}
	}
	return found
}

func attribute(node *html.Node, name string) string {
	for _, attr := range node.Attr {
		if attr.Key == name {
			return attr.Val
		}
	}
	return ""
}
